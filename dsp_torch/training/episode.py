"""The batch type of a training step, and its conversion from PyG data."""

from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch_geometric.data import Batch, Data

from dsp_torch._memo import Memo, fingerprint
from dsp_torch.graph import Graph

_GRAPHS: Memo[Graph] = Memo(256)


class Episode(NamedTuple):
    """A period of time, in a batch of runs.

    Attributes:
        history: All the noisy snapshots before it, `[runs, H, N]`.
        field: What the sensors read from, noise included, `[runs, T, N]`.
        truth: The field without added noise, NaN at gaps, `[runs, T, N]`.
        name: A label.
        graph: Its graph, if not the data module's.
        first_step: If given, the runs are windows that start at these steps `[runs]` of one history
            `[1, H, N]`, in which they are masked with NaN. The sensors then start at random nodes.
    """

    history: Tensor
    field: Tensor
    truth: Tensor
    name: str = ""
    graph: Graph | None = None
    first_step: Tensor | None = None

    def to(self, *args: Any, **kwargs: Any) -> "Episode":
        """Lightning moves a batch with this. The graph is not moved, since a copy would miss the caches."""
        tensors = {name: part for name, part in self._asdict().items() if isinstance(part, Tensor)}
        moved: dict[str, Any] = {name: part.to(*args, **kwargs) for name, part in tensors.items()}
        return self._replace(**moved)


def as_episodes(batch: Any) -> list[Episode]:
    """Convert a batch. PyG data has the history in `x` `[N, H]`, and the steps to track in `y` `[N, T]`."""
    if isinstance(batch, Episode):
        return [batch]
    if isinstance(batch, Batch):
        batch = batch.to_data_list()
    if isinstance(batch, list):
        return [episode for each in batch for episode in as_episodes(each)]
    if not isinstance(batch, Data):
        raise ValueError(
            f"a batch must be an Episode or PyG data from a DataLoader, got {type(batch).__name__}"
        )
    if any(key not in batch or batch[key].ndim != 2 or len(batch[key]) != batch.num_nodes for key in "xy"):
        raise ValueError(
            "PyG data needs the history in x, [nodes, H], and the steps to track in y, [nodes, T]"
        )
    keys = ("edge_index", "edge_weight", "weight", "edge_attr", "edge_length", "pos")
    key = (
        batch.num_nodes,
        str([batch.get(name) for name in ("directed", "geographic", "node_id")]),
        fingerprint(*(batch.get(key) for key in keys)),
    )
    with torch.inference_mode(False):
        graph = _GRAPHS.get(key) or _GRAPHS.put(key, Graph.from_pyg(batch.clone().cpu()))
    return [Episode(batch.x.T[None], batch.y.T[None], batch.get("truth", batch.y).T[None], graph=graph)]


def first_graph(trainer: Trainer, stage: str) -> Graph:
    """The graph of the data module, or else of the stage's first episode."""
    if (graph := getattr(trainer.datamodule, "graph", None)) is not None:  # type: ignore[attr-defined]
        return graph
    # Lightning makes the optimiser before it opens the loaders, and has no public way to them yet.
    loader = getattr(trainer, f"{TrainerFn(stage).value}_loop")._data_source.dataloader()
    graph = as_episodes(next(iter(loader[0] if isinstance(loader, list) else loader)))[0].graph
    if graph is None:
        raise ValueError("RolloutModule takes its graph from the episodes, or from a data module's graph")
    return graph
