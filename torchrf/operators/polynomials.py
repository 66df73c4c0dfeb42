"""Monomials and their derivatives."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.operators.autodiff import MultiIndex


def monomials(points: Tensor, powers: Sequence[MultiIndex], index: MultiIndex | None = None) -> Tensor:
    """∂^index of x^power at the points (..., n, d), for each power: (..., n, len(powers))."""
    index = index or (0,) * points.shape[-1]
    columns = []
    for power in powers:
        count = math.prod([math.perm(p, k) for p, k in zip(power, index, strict=True)])
        column = points.new_full(points.shape[:-1], count)
        for axis in range(len(power) if count else 0):
            for _ in range(power[axis] - index[axis]):
                column = column * points[..., axis]
        columns.append(column)
    return torch.stack(columns, -1)


def scaled_monomials(
    points: Tensor, powers: Sequence[MultiIndex], index: MultiIndex, centre: Tensor, scale: Tensor
) -> Tensor:
    """`monomials` of (x − centre) / scale, which lose no digits far from the origin. `scale` is () or (d,)."""
    values, scales = monomials((points - centre) / scale, powers, index), scale.expand(len(index))
    for axis, order in enumerate(index):
        values = values / scales[axis] ** order if order else values
    return values
