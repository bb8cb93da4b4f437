"""What a graph network sees of the tracker's belief."""

import torch
from torch import Tensor

from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.interfaces import Belief

NODE_FEATURES = 9
SIGNED_FEATURES = 6  # These first ones change sign with the field.


def node_features(belief: Belief, positions: Tensor) -> Tensor:
    """`[..., N, NODE_FEATURES]`, free of the field's units and of the graph's size.

    Values of the field are in units of each node's std in the history, on the model's own scale.

    - 0: the estimate minus the node's mean; 1 to 3: its fast, medium and slow components;
    - 4: the mean sign of the history's departures from the mean; 5: their skewness;
    - 6: the standard deviation; 7: the log of the history's std over its mean across nodes;
    - 8: 1 at a sensor, otherwise 0.

    Other estimators' beliefs give only 0, 6 and 8, with the mean and the std taken over the nodes.
    """
    if not isinstance(belief, KalmanBelief):
        return _plain_features(belief, positions)
    spread, sign_mean, skewness = belief.node_moments.unbind(-1)
    mean, basis = belief.prior.mean, belief.prior.basis
    decay = belief.prior.persistence[..., None] ** belief.steps_to_next
    components = belief.posterior.state.mean[..., : belief.prior.ar1_size].unflatten(
        -1, (-1, belief.prior.rank)
    )
    components = (decay * components)[..., -3:, :].to(basis.dtype) @ basis.mT
    departures = [belief.latent_mean - mean, *components.unbind(-2)]
    columns = [
        *(departure / spread for departure in departures),
        sign_mean,
        skewness,
        belief.latent_std / spread,
        (spread / spread.mean(-1, keepdim=True)).log(),
        torch.zeros_like(spread).scatter(-1, positions, 1.0),
    ]
    return torch.stack(columns, -1).asinh()  # Keeps an unprecedented field within a network's range.


def _plain_features(belief: Belief, positions: Tensor) -> Tensor:
    departure = belief.estimate - belief.estimate.mean(-1, keepdim=True)
    spread = (departure.square().mean(-1, keepdim=True) + 1e-30).sqrt()
    zero, std = torch.zeros_like(departure), belief.std
    columns = [departure / spread, *[zero] * 5, zero if std is None else std / spread, zero]
    return torch.stack([*columns, zero.scatter(-1, positions, 1.0)], -1).asinh()
