"""Digests of everything that a run's result depends on, so that a stale result is never reused."""

import hashlib
import re
import sys
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsp_torch.benchmark.tasks import Task

_PACKAGE = Path(__file__).parents[1]


def digest(*parts: Any) -> str:
    """A digest of bytes, arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        raw = part.tobytes() if isinstance(part, np.ndarray) else part
        total.update(hashlib.sha256(raw if isinstance(raw, bytes) else repr(raw).encode()).digest())
    return total.hexdigest()[:16]


def task_digest(task: Task) -> str:
    graph = task.graph
    arrays = graph.edge_index.numpy(), graph.edge_weight.detach().numpy(), graph.pos, graph.arcs.indices
    numbers = task.x.shape, task.validation_start, task.test_start, task.sensors, task.hops, task.noise_std
    features = (each.numpy() for each in (graph.covariates, graph.edge_attr) if each is not None)
    return digest(task.x, task.truth, *arrays, graph.geographic, numbers, *features)


@cache
def library_digest() -> str:
    """A digest of this package's source and recipes, since a checkout changes while its version does not."""
    files = [
        *_PACKAGE.rglob("*.py"),
        *_PACKAGE.glob("configs/*.yaml"),
        *_PACKAGE.parent.glob("configs/*.yaml"),
    ]
    return digest(torch.__version__, np.__version__, *(path.read_bytes() for path in sorted(files)))


def recipe_digest(config: dict[str, Any]) -> str:
    """A digest of a recipe and of the source of the modules that its model names. No code is run."""
    files: list[Path] = []
    for name in sorted(set(re.findall(r"'([A-Za-z_]\w*)\.[\w.]+'", repr(config["model"])))):
        spec = PathFinder.find_spec(name, [*sys.path, str(Path.cwd())])
        if spec is None or name in ("torch", "torch_geometric", _PACKAGE.name):
            continue
        folders = spec.submodule_search_locations or ()
        files += [path for folder in folders for path in Path(folder).rglob("*.py")]
        files += [Path(spec.origin)] if spec.origin else []
    return digest(config, *(path.read_bytes() for path in sorted(files) if path.is_file()))
