"""Chebyshev interpolation on the bounding box of some points."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

# A function that is analytic inside the ellipse of this size is interpolated to about _ELLIPSE ** -_ORDER.
_ORDER = 28
_ELLIPSE = 3.0


class ChebyshevBox:
    """A box with `size` Chebyshev nodes. A table holds one function a line, at the nodes in row-major order."""

    def __init__(self, points: Tensor) -> None:
        low, high = points.aminmax(dim=0)
        self.dim, self.center, self.radius = len(low), (low + high) / 2, (high - low) / 2
        self.size = _ORDER**self.dim
        self.degrees = torch.arange(_ORDER, dtype=points.dtype, device=points.device)
        angles = (self.degrees + 0.5) * (math.pi / _ORDER)
        self.axes = self.center + angles.cos()[:, None] * self.radius
        self.to_series = (self.degrees[:, None] * angles).cos() * (2 / _ORDER)
        self.to_series[0] /= 2

    def nodes(self) -> Tensor:
        """`(size, d)`."""
        return torch.cartesian_prod(*self.axes.mT).reshape(-1, self.dim)

    def is_near(self, sources: Tensor, reach: Tensor) -> Tensor:
        """Whether a function of the distance from a source, give or take `reach`, may be too rough here.

        Along one axis the distance is singular at `along ± i across`, which must lie outside the ellipse.
        """
        along = ((sources - self.center).abs() - reach).clamp_min(0)
        gaps = (along - self.radius).clamp_min(0).square()
        across = (gaps.sum(1, keepdim=True) - gaps).sqrt()
        to_foci = (along - self.radius).hypot(across) + (along + self.radius).hypot(across)
        return (to_foci <= self.radius * (_ELLIPSE + 1 / _ELLIPSE)).any(1)

    def at_points(self, table: Tensor, points: Tensor) -> Tensor:
        """The table's functions at points of the box."""
        axes, places = zip(*[column.unique(return_inverse=True) for column in points.mT], strict=True)
        if self.dim == 2 and math.prod(map(len, axes)) <= 4 * len(points):
            return self.on_lattice(table, axes).index_select(1, places[0] * len(axes[1]) + places[1])
        weights = [self._cardinals(column, axis) for axis, column in enumerate(points.mT)]
        return table @ functools.reduce(lambda a, b: (a[:, None] * b).flatten(0, 1), weights)

    def on_lattice(self, table: Tensor, axes: Sequence[Tensor] | Tensor) -> Tensor:
        """The table's functions at all combinations of some coordinates, in row-major order."""
        for axis in range(self.dim):
            if not torch.equal(axes[axis], self.axes[:, axis]):
                table = self._along(self._cardinals(axes[axis], axis).mT, table, axis)
        return table

    def error(self, table: Tensor) -> Tensor:
        """An estimate of each function's error: the size of the last two terms of its series, on every axis."""
        last = torch.stack([self.to_series[-2] / _ELLIPSE, self.to_series[-1]])
        tails = [self._along(last, table, axis).abs().amax(1) for axis in range(self.dim)]
        return 2 * torch.stack(tails).sum(0)

    def _cardinals(self, coordinates: Tensor, axis: int) -> Tensor:
        """One axis's Lagrange polynomials, `(order, n)`."""
        unit = ((coordinates - self.center[axis]) / self.radius[axis]).nan_to_num().clamp(-1, 1)
        return self.to_series.mT @ (self.degrees[:, None] * unit.acos()).cos()

    def _along(self, matrix: Tensor, table: Tensor, axis: int) -> Tensor:
        """A matrix applied to one axis of the nodes. The later axes must still be nodes."""
        if axis == self.dim - 1:
            return (table.unflatten(1, (-1, _ORDER)) @ matrix.mT).flatten(1)
        return (matrix @ table.unflatten(1, (-1, _ORDER, _ORDER ** (self.dim - 1 - axis)))).flatten(1)
