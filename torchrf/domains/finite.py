"""Grids and point sets."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_constant, as_count, as_points
from torchrf._core.devices import move, precise_device, precise_dtype
from torchrf.domains.base import FIXED_DOMAIN, Device, Domain, corners
from torchrf.io import stored


class FiniteDomain(Domain):
    """Finitely many points. The promise covers them; paths continue over their bounding box.

    Attributes:
        shape: The last axes of `Path.values()`.
    """

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def points(self) -> Tensor:
        """All points, `(size, d)`."""
        raise NotImplementedError

    @property
    def exact_points(self) -> Tensor:
        """All points in float64, without the rounding to the domain's dtype that `points` may have."""
        return self.points.to(precise_dtype(self.device))

    def take(self, rows: Tensor) -> Tensor:
        """`points[rows]`."""
        return self.points[rows]

    def probes(self, count: int, seed: int = 0) -> Tensor:
        if count >= self.size:
            return self.points.to(precise_dtype(self.device))
        rows = np.random.default_rng(seed).choice(self.size, count, replace=False)
        rows = np.union1d(rows, [0, self.size - 1])
        return self.take(torch.as_tensor(rows, device=self.device)).to(precise_dtype(self.device))

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """Each point stands for an equal share of the bounding box."""
        points = self.probes(16 * count)
        volume = math.prod(length or 1.0 for length in self.extent)
        return points, points.new_full((len(points),), volume / len(points))


@stored("domain/grid", numbers="shape periodic")
class Grid(FiniteDomain):
    """Evenly spaced nodes in a box, both ends included unless periodic. `path.values()` is `(*path.shape, *shape)`.

    Args:
        shape: The number of nodes on each axis.
        lower: The first node: a number, or one per axis.
        upper: The last node, or where the period ends.
        periodic: Whether the box is a torus. A field's covariance is then the wrapped kernel
            Σₖ K(x − y + kL), with L = upper − lower.
        dtype: What fields on it compute in. Default: that of the arguments, else torch's.
        device: Where they do so. Default: that of the arguments, else torch's.

    Examples:
        >>> import torchrf as rf
        >>> rf.Grid((3, 4), upper=(1.0, 6.0)).spacing
        (0.5, 2.0)
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        lower: Any = 0.0,
        upper: Any = 1.0,
        periodic: bool = False,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        sizes = shape.tolist() if isinstance(shape, Tensor | np.ndarray) else shape
        self.shape = tuple(
            as_count(n, "shape") for n in ([sizes] if isinstance(sizes, numbers.Real | int) else sizes)
        )
        if not self.shape:
            raise ValueError("shape is empty; give the number of nodes on each axis")
        if not isinstance(periodic, bool):
            raise TypeError(f"periodic must be True or False, for all axes at once; got {periodic!r}")
        self.periodic = periodic
        super().__init__(*corners(lower, upper, len(self.shape)), (lower, upper), dtype, device)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring nodes on each axis."""
        cells = [n if self.periodic else max(n - 1, 1) for n in self.shape]
        return tuple(length / count for length, count in zip(self.extent, cells, strict=True))

    @property
    def points(self) -> Tensor:
        """The nodes in row-major order, `(size, d)`; float64 if float32 would move one by 1% of the spacing."""
        return self.take(torch.arange(self.size, device=self.device))

    @property
    def exact_points(self) -> Tensor:
        return self.to(precise_dtype(self.device)).points

    def take(self, rows: Tensor) -> Tensor:
        columns, stride, rows = [], self.size, rows.to(precise_device(rows.device))
        for n, (low, high), step in zip(self.shape, self.bounds, self.spacing, strict=True):
            stride //= n
            columns.append(((rows // stride % n).double() * step + low).clamp(max=high))
        return self._rounded(torch.stack(columns, -1), min(self.spacing))

    def contains(self, x: Any) -> Tensor:
        if self.periodic:
            return torch.isfinite(as_points(x, dim=self.dim, validate=False)).all(1)
        return super().contains(x)

    def project(self, x: Tensor) -> Tensor:
        """The nodes `(n, d)` nearest to the points `(n, d)`."""
        return self._node(self._index(x))

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """The trapezoidal rule: nodes `(n, d)` and weights `(n,)`."""
        points, weights = super().quadrature(count)
        if self.periodic:
            return points, weights
        index = self._index(points)
        shares = 0.5 ** ((index == 0) | (index == self._last)).sum(1).to(weights)
        return points, shares * (weights.sum() / shares.sum())

    def neighbors_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each node in turn, it and the next along each axis of several nodes; at an end, the one before."""
        steps = torch.diag(torch.ones_like(self.lower))[[n > 1 for n in self.shape]]
        first = torch.minimum(self._index(x)[:, None], self._last - steps)
        return self._node(first).flatten(0, 1), self._node(first + steps).flatten(0, 1)

    def neighbors(self, count: float) -> tuple[Tensor, Tensor]:
        if count >= self.size:
            return self.neighbors_of(self.exact_points)
        # Errors peak at and beside the walls, or far from all. Clamping puts a share of the sample on them too.
        count, last = int(count), np.array(self.shape) - 1
        places = [sorted({0, min(1, n), n // 2, max(n - 1, 0), n}) for n in last]
        kinds = itertools.product(*(axis if 5**self.dim <= count else axis[:3] for axis in places))
        chosen = np.array(list(itertools.islice(kinds, count)))
        sample = np.random.default_rng(0).uniform(-0.1, 1.1, (count - len(chosen), self.dim)).clip(0, 1)
        return self.neighbors_of(self._node(self._precise(np.concatenate([chosen, np.rint(sample * last)]))))

    @property
    def _last(self) -> Tensor:
        return self._precise(self.shape) - 1

    def _index(self, x: Tensor) -> Tensor:
        return ((x - self.lower) / self._precise(self.spacing)).round().clamp(min=0).minimum(self._last)

    def _node(self, index: Tensor) -> Tensor:
        return (index * self._precise(self.spacing) + self.lower).minimum(self.upper)

    def __repr__(self) -> str:
        lower, upper = (list(end) for end in zip(*self.bounds, strict=True))
        return f"Grid({self.shape}, {lower}, {upper}{', periodic=True' if self.periodic else ''})"


@stored("domain/point_set", tensors="_points", numbers="shape")
class PointSet(FiniteDomain):
    """Scattered points, duplicates allowed. A plain `(n, d)` array stands for one.

    `path.values()` is `(*path.shape, n)`.

    Args:
        points: `(n, d)`, or `(n,)` in one dimension. They are copied and never rounded.
        dtype: What fields on it compute in. Default: that of the points, else torch's.
        device: Where they do so. Default: that of the points, else torch's.

    Examples:
        >>> import torch, torchrf as rf
        >>> rf.PointSet([[500000, 5700000], [500010, 5700020]], dtype=torch.float32).points.dtype
        torch.float64
    """

    def __init__(self, points: Any, *, dtype: torch.dtype | None = None, device: Device = None) -> None:
        x = as_points(as_constant(points, "the domain's points", FIXED_DOMAIN), "the domain's points")
        if len(x) == 0:
            raise ValueError("the domain is empty; give at least one point")
        ends = [[float(end) for end in column.aminmax()] for column in x.unbind(1)]
        super().__init__([low for low, _ in ends], [high for _, high in ends], (points,), dtype, device)
        self.shape = (len(x),)
        self._points = move(x, precise_device(self.device)).clone()

    @property
    def points(self) -> Tensor:
        """The points as they were given, `(n, d)`."""
        return move(self._points, self.device)

    def __repr__(self) -> str:
        return f"PointSet({self.size} points in {self.dim} dimensions)"


def as_domain(domain: Any) -> Domain:
    """A domain as it is, and anything else as a point set."""
    return domain if isinstance(domain, Domain) else PointSet(domain)
