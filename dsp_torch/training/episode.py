"""The batch type of a training step, and its conversion from PyG data."""

import warnings
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch_geometric.data import Batch, Data

from dsp_torch._memo import Memo, fingerprint
from dsp_torch.graph import Graph
from dsp_torch.graph.conversions import node_attributes

_GRAPHS: Memo[Graph] = Memo(256)
_GRAPH_TENSORS = ("edge_index", "edge_weight", "weight", "edge_attr", "edge_length", "pos")
_GRAPH_SETTINGS = ("directed", "geographic", "node_id")
_USED = ("x", "y", "truth", "num_nodes", "batch", "ptr", *_GRAPH_TENSORS, *_GRAPH_SETTINGS)


class Episode(NamedTuple):
    """A period of time, in a batch of runs. With several variables, the values gain a last axis.

    Attributes:
        history: All the noisy snapshots before it, `[runs, H, N]`.
        field: What the sensors read from, noise included, `[runs, T, N]`.
        truth: The field without added noise, NaN at gaps, `[runs, T, N]`.
        name: A label.
        graph: Its graph, if not the data module's.
        first_step: If given, the runs are windows that start at these steps `[runs]` of one history
            `[1, H, N]`, in which they are masked with NaN. The sensors then start at random nodes.
        history_covariates: Those that change in time, `[runs, H, N, C]`, or `[H, N, C]` for all runs alike.
        covariates: The same during the period, `[runs, T, N, C]` or `[T, N, C]`.
        variable_names: For the logs. By default the variables are numbered.
    """

    history: Tensor
    field: Tensor
    truth: Tensor
    name: str = ""
    graph: Graph | None = None
    first_step: Tensor | None = None
    history_covariates: Tensor | None = None
    covariates: Tensor | None = None
    variable_names: tuple[str, ...] = ()

    @property
    def variables(self) -> int | None:
        """V, if the values have a last axis of variables."""
        return self.field.shape[-1] if self.field.ndim == 4 else None

    @property
    def time_axis(self) -> int:
        return -2 if self.variables is None else -3

    def without_covariates(self) -> "Episode":
        return self._replace(history_covariates=None, covariates=None)

    def with_last(self, steps: int) -> "Episode":
        """The episode with only the last `steps` snapshots of its history."""
        length, known = self.history.shape[self.time_axis], self.history_covariates
        history = self.history.narrow(self.time_axis, max(length - steps, 0), min(length, steps))
        return self._replace(
            history=history, history_covariates=None if known is None else known[..., -steps:, :, :]
        )

    def first_run(self) -> "Episode":
        tensors = {name: part for name, part in self._asdict().items() if isinstance(part, Tensor)}
        first: dict[str, Any] = {
            name: part[:1] for name, part in tensors.items() if part.ndim == 4 or "covariates" not in name
        }
        return self._replace(**first)

    def fingerprint(self) -> str:
        """A digest of all that a model is given."""
        return fingerprint(self.history, self.field, self.history_covariates, self.covariates)

    def to(self, *args: Any, **kwargs: Any) -> "Episode":
        """Lightning moves a batch with this. The graph is not moved, since a copy would miss the caches."""
        tensors = {name: part for name, part in self._asdict().items() if isinstance(part, Tensor)}
        moved: dict[str, Any] = {name: part.to(*args, **kwargs) for name, part in tensors.items()}
        return self._replace(**moved)


def as_episodes(batch: Any) -> list[Episode]:
    """Convert a batch. PyG data has the history in `x` `[N, H]`, and the steps to track in `y` `[N, T]`.

    Both may have a last axis of variables. Attributes along time, `[H + T, ...]` or `[N, H + T, ...]`, become
    changing covariates, and other floating-point attributes of the nodes become the graph's covariates.
    """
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
    if any(
        key not in batch or batch[key].ndim not in (2, 3) or len(batch[key]) != batch.num_nodes
        for key in "xy"
    ):
        raise ValueError(
            "PyG data needs the history in x, [nodes, H], and the steps to track in y, [nodes, T]"
        )
    if batch.x.shape[2:] != batch.y.shape[2:]:
        raise ValueError(
            f"x and y must have the same variables, got {[*batch.x.shape]} and {[*batch.y.shape]}"
        )
    history, field, truth = (x.transpose(0, 1)[None] for x in (batch.x, batch.y, batch.get("truth", batch.y)))
    static, changing = _covariates(batch, history.shape[1] + field.shape[1])
    key = (
        batch.num_nodes,
        str([batch.get(name) for name in _GRAPH_SETTINGS]),
        fingerprint(*(batch.get(name) for name in (*_GRAPH_TENSORS, *static))),
    )
    with torch.inference_mode(False):
        graph = _GRAPHS.get(key) or _GRAPHS.put(key, Graph.from_pyg(batch.clone().cpu(), covariates=static))
    before, during = (None, None) if changing is None else changing.tensor_split([history.shape[1]])
    return [Episode(history, field, truth, graph=graph, history_covariates=before, covariates=during)]


def _covariates(data: Data, steps: int) -> tuple[list[str], Tensor | None]:
    """The static covariates' names, and the changing ones `[steps, N, C]`. Both are sorted by name."""
    static, changing, nodes = [], [], len(data.x)
    for name in sorted(set(data.keys()) - set(_USED)):
        values = data[name]
        shape = values.shape if isinstance(values, Tensor) and not name.startswith("edge") else ()
        if shape[:2] == (nodes, steps):
            changing.append(values.reshape(nodes, steps, -1).transpose(0, 1))
        elif name in node_attributes(data):
            static.append(name)
            if nodes == steps:
                warnings.warn(
                    f"{name} is taken to run over the nodes; if it runs over time, make it [nodes, H + T]",
                    stacklevel=3,
                )
        elif shape[:1] == (steps,) and steps != nodes:
            changing.append(values.reshape(steps, 1, -1).expand(-1, nodes, -1))
        else:
            warnings.warn(
                f"the PyG data's {name} is left out; a covariate holds floats for each node, [nodes, ...], "
                "or numbers for each step, [H + T, ...] or [nodes, H + T, ...]",
                stacklevel=3,
            )
    return static, torch.cat([each.double() for each in changing], -1) if changing else None


def first_episode(trainer: Trainer, stage: str) -> Episode:
    """An episode with the graph, the variables and the covariates that the model is to be built for."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    if hasattr(data, "_distinct"):  # A `FieldDataModule` knows this even of a stage without episodes.
        return data.episodes(1, 1)[0]
    # Lightning makes the optimiser before it opens the loaders, and has no public way to them yet.
    loader = getattr(trainer, f"{TrainerFn(stage).value}_loop")._data_source.dataloader()
    with torch.random.fork_rng([], enabled=hasattr(data, "graph")):
        episode = as_episodes(next(iter(loader[0] if isinstance(loader, list) else loader)))[0]
    if (graph := getattr(data, "graph", None) or episode.graph) is None:
        raise ValueError("RolloutModule takes its graph from the episodes, or from a data module's graph")
    return episode._replace(graph=graph)
