"""Squared distances from exact differences, so that near and equal points are told apart at any offset."""

from typing import Any

import torch
from torch import Tensor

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
        return _Recomputed.apply(
            pairs.x, pairs.y, weights.expand(*weights.shape[:-1], pairs.dim), pairs.paired
        )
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


class _Recomputed(torch.autograd.Function):
    """`_weighted`, with a backward pass whose memory does not grow with the dimension."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, weights: Tensor, paired: bool) -> Tensor:
        ctx.save_for_backward(x, y, weights)
        ctx.paired = paired
        return _weighted(Pairs(x, y, paired), weights)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        x, y, weights = ctx.saved_tensors
        pairs, (for_x, for_y, for_weights, _) = Pairs(x, y, ctx.paired), ctx.needs_input_grad
        rows, columns, totals = [], [], []
        for axis in range(pairs.dim):
            lag = pairs.difference(axis)
            slope = grad * lag
            rows += [slope.sum(-1)] if for_x else []
            columns += [slope.sum(-1 if pairs.paired else -2)] if for_y else []
            totals += [(slope * lag).sum((-2, -1))] if for_weights else []
        twice = 2 * weights.unsqueeze(-2)
        return (
            (torch.stack(rows, -1) * twice).sum_to_size(x.shape) if for_x else None,
            (torch.stack(columns, -1) * -twice).sum_to_size(y.shape) if for_y else None,
            torch.stack(totals, -1).sum_to_size(weights.shape) if for_weights else None,
            None,
        )
