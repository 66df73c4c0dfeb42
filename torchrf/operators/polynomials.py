"""Monomials and their derivatives."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.operators.autodiff import MultiIndex


def exponents(degree: int, dim: int) -> list[MultiIndex]:
    """The multi-indices of total order at most `degree`, lowest first."""
    powers: list[MultiIndex] = []
    rows: list[list[int]] = [[]]
    for _ in range(degree + 1):
        powers += [tuple([axes.count(axis) for axis in range(dim)]) for axes in rows]
        rows = [[*axes, axis] for axes in rows for axis in range(axes[-1] if axes else 0, dim)]
    return powers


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
