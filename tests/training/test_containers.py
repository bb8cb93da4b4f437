from collections import UserDict, deque
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import pytest
import torch
from torch_geometric.data import Data, HeteroData

from dsp_torch import State
from dsp_torch._tree import joined
from dsp_torch.nn import Belief


class Memory(NamedTuple):
    h: torch.Tensor


@dataclass(frozen=True)
class Holder(Belief):
    part: Any


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (Memory, lambda part: part.h),
        (lambda h: Data(h=h, name="a"), lambda part: part.h),
        (lambda h: HeteroData(node={"h": h}), lambda part: part["node"].h),
        (lambda h: SimpleNamespace(h=h), lambda part: part.h),
        (lambda h: UserDict(h=h), lambda part: part["h"]),
        (lambda h: deque([h], 2), lambda part: part[0]),
    ],
)
def test_tensors_in_any_usual_container_of_a_belief_are_detached(wrap, unwrap):
    h = 2 * torch.ones(3, requires_grad=True)
    part = wrap(h)
    detached = State(torch.zeros(1), Holder(h, part)).detach().belief.part
    assert type(detached) is type(part) and not unwrap(detached).requires_grad
    assert unwrap(part) is h
    assert unwrap(joined([part, detached])).shape == (6,)
