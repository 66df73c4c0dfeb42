"""Squared distances from exact differences, so that near and equal points are told apart at any offset."""

from torch import Tensor

from torchrf._core.recompute import recomputed
from torchrf.covariance.base import per_axis
from torchrf.covariance.pairs import Pairs
from torchrf.special.tables import backward_only, differentiated

# In more dimensions than this, differences are computed again for the backward pass instead of being kept.
_KEPT_AXES = 3


def squared_distance(pairs: Pairs, lengthscale: Tensor) -> Tensor:
    """Σ (x_i − y_i)² / ℓ_i², for ℓ of shape (*batch, 1 or d)."""
    weights = lengthscale.pow(-2)
    reuse = not differentiated(pairs.x, pairs.y)
    if reuse and weights.shape[-1] == 1:
        s = pairs.difference(0).square_()
        for axis in range(1, pairs.dim):
            lag = pairs.difference(axis)
            s.addcmul_(lag, lag)
        weight = per_axis(weights, 0)
        return s * weight if weights.dim() > 1 or differentiated(weights) else s.mul_(weight)
    if pairs.dim > _KEPT_AXES and backward_only(pairs.x, pairs.y, weights):
        return recomputed(_weighted, pairs, weights)
    return _weighted(pairs, weights)


def _weighted(pairs: Pairs, weights: Tensor) -> Tensor:
    own_lags, own_sum = not differentiated(pairs.x, pairs.y), not differentiated(pairs.x, pairs.y, weights)

    def square(axis: int) -> Tensor:
        lag = pairs.difference(axis)
        return lag.square_() if own_lags else lag * lag

    s = square(0) * per_axis(weights, 0)
    for axis in range(1, pairs.dim):
        s = (s.addcmul_ if own_sum else s.addcmul)(square(axis), per_axis(weights, axis))
    return s
