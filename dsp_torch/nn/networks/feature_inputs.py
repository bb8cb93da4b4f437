"""The layers through which a network sees covariates and edge features."""

from typing import Any

import torch
from scipy import sparse
from torch import Tensor, nn

from dsp_torch.graph import Graph

_KINDS = {"static": "static covariates", "changing": "changing covariates", "edge": "edge features"}


class FeatureInputs(nn.Module):
    """Wₛ s + W꜀ c + Σₖ Wₖ meanⱼ(eᵢⱼₖ mⱼ), for covariates s and c, edge features e and messages m.

    The weights start at 0, and exist only for the kinds of feature that there are. So weights that were
    trained without some kind load here, and ignore it.

    Args:
        graph: Has any static covariates and edge features. Each edge feature is standardised.
        changing: C, the number of covariates that change in time.
        messages: The size of m.
        outputs: The size of the result.
    """

    def __init__(self, graph: Graph, changing: int, messages: int, outputs: int) -> None:
        from dsp_torch.nn.networks.graph_operator import GraphOperator  # PyG is slow to load.

        super().__init__()
        self.edge_means = nn.ModuleList(map(GraphOperator, _edge_means(graph)))
        static = 0 if graph.covariates is None else graph.covariates.shape[1]
        self.counts = {"static": static, "changing": changing, "edge": len(self.edge_means)}
        self._columns_each = {"static": 1, "changing": 2, "edge": messages + 1}
        for kind, count in self.counts.items():
            weight = nn.Parameter(torch.zeros(outputs, count * self._columns_each[kind])) if count else None
            self.register_parameter(kind, weight)

    def reset_parameters(self) -> None:
        for weight in self.parameters():
            nn.init.zeros_(weight)

    def extra_repr(self) -> str:
        return ", ".join(f"{kind}={count}" for kind, count in self.counts.items())

    def forward(self, covariates: Tensor | None, *messages: Tensor) -> Tensor | int:
        """From tensors `[N, ..., F]`. The covariates are laid out as in `Regressors.features`."""
        inputs = {}
        if covariates is not None:
            changing = (covariates.shape[-1] - self.counts["static"]) // 2
            departures, inputs["static"], means = covariates.split(
                [changing, self.counts["static"], changing], -1
            )
            inputs["changing"] = torch.cat([departures, means], -1)
        if self.counts["edge"]:
            sent = torch.cat([torch.ones_like(messages[0][..., :1]), *messages], -1)
            inputs["edge"] = torch.cat([mean(sent) for mean in self.edge_means], -1)
        return sum(nn.functional.linear(inputs[kind], weight) for kind, weight in self.named_parameters())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for kind, count in self.counts.items():
            if (saved := state_dict.get(prefix + kind)) is None:
                if count:
                    state_dict[prefix + kind] = torch.zeros_like(getattr(self, kind))
            elif (trained := saved.shape[-1] // self._columns_each[kind]) != count:
                raise ValueError(
                    f"the weights were trained with {trained} {_KINDS[kind]}, but this model has {count}; "
                    "give it the same ones, in the same order"
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _edge_means(graph: Graph) -> list[sparse.csr_array]:
    """For each edge feature e, the matrix of eᵢⱼ over the degree of i, where the edge leads from j to i."""
    if graph.edge_attr is None or not graph.num_edges:
        return []
    (source, target), shape = graph.edge_index.cpu(), (graph.num_nodes, graph.num_nodes)
    std, mean = torch.std_mean(graph.edge_attr, 0, correction=0)
    standardised = ((graph.edge_attr - mean) / std).where(std > 1e-6 * mean.abs(), 0)
    entries = standardised / target.bincount()[target, None]
    return [sparse.csr_array((each, (target.numpy(), source.numpy())), shape) for each in entries.T.numpy()]
