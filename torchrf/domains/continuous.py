"""Boxes, balls, and regions cut out by a predicate."""

import itertools
import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_points, as_positive
from torchrf._core.devices import call_user
from torchrf.domains.base import Device, Domain, as_coordinates, corners
from torchrf.io import stored


def halton(count: int, dim: int, start: int = 1) -> np.ndarray:
    """Points `start`, `start + 1`, ... of the Halton sequence in the open unit cube."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    points = np.zeros((count, dim))
    for axis, base in zip(range(dim), primes, strict=False):
        digits, weight = np.arange(start, start + count), 1.0 / base
        while digits.any():
            digits, last = np.divmod(digits, base)
            points[:, axis] += weight * last
            weight /= base
    return points


def _shifted_halton(count: int, dim: int, seed: int) -> np.ndarray:
    return (halton(count, dim) + np.random.default_rng(seed).random(dim)) % 1


class ContinuousDomain(Domain):
    """A domain with an interior."""

    def interior(self, n: int) -> Tensor:
        """The first `n` Halton points of the bounding box that lie in the domain: `(n, d)`."""
        return self._output(self._interior(as_count(n, "n", 0)))

    @property
    def volume(self) -> float:
        """The Lebesgue measure of the domain."""
        return math.prod(self.extent)

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        # Halton points converge more slowly than a Gauss rule, so there are more of them.
        points = self._interior(max(16_384, count))
        return points, points.new_full((len(points),), self.volume / len(points))

    def _interior(self, count: int) -> Tensor:
        found, total, drawn = [self._from_unit(halton(0, self.dim))], 0, 0
        while total < count:
            size = min(max(2 * (count - total), drawn, 64), 2**20)
            points = self._from_unit(halton(size, self.dim, 1 + drawn))
            found.append(points[self.contains(points)])
            total, drawn = total + len(found[-1]), drawn + size
            if drawn >= 2**18 and total < 1e-4 * drawn:
                raise ValueError(
                    "the region is empty, or fills under 0.01% of its box; give it a tighter box"
                )
        return torch.cat(found)[:count]

    def _from_unit(self, points: np.ndarray) -> Tensor:
        return torch.lerp(self.lower, self.upper, self._precise(points))

    def _output(self, points: Tensor) -> Tensor:
        return self._rounded(points, min(self.extent) / max(len(points), 1) ** (1 / self.dim))


@stored("domain/box")
class Box(ContinuousDomain):
    """The points with `lower <= x <= upper` on every axis. Paths take points `(n, d)` and give `(*shape, n)`.

    Args:
        lower: The lower corner: a number, or `(d,)`.
        upper: The upper corner, likewise.
        dtype: What fields on it compute in. Default: that of the arguments, else torch's.
        device: Where they do so. Default: that of the arguments, else torch's.

    Examples:
        >>> import torchrf as rf
        >>> rf.Box([0, 0], [2, 1]).interior(2)
        tensor([[1.0000, 0.3333],
                [0.5000, 0.6667]]...)
    """

    def __init__(
        self, lower: Any, upper: Any, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> None:
        super().__init__(*corners(lower, upper), (lower, upper), dtype, device)

    def boundary(self, n: int) -> Tensor:
        """`n` points spread over the surface: `(n, d)`. An interval has only its two ends to give."""
        count, extent = as_count(n, "n", 0), np.array(self.extent)
        if self.dim == 1:
            return self._output(self._from_unit(np.array([[0.0], [1.0]])[:count]))
        if self.dim == 2:
            stops = np.cumsum([0, *extent, *extent])
            arc = np.arange(count) * stops[-1] / max(count, 1)
            unit = np.stack([np.interp(arc, stops, side) for side in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0])], 1)
            return self._output(self._from_unit(unit))
        areas = np.repeat(1 / extent, 2)
        sizes = np.diff(np.round(np.cumsum([0, *areas]) / areas.sum() * count)).astype(int)
        faces = [np.insert(halton(size, self.dim - 1), k // 2, k % 2, axis=1) for k, size in enumerate(sizes)]
        return self._output(self._from_unit(np.concatenate(faces)))

    def normal(self, x: Any) -> Tensor:
        """Outward unit normals `(n, d)` at boundary points; at an edge, the mean of its faces' normals."""
        x = as_points(x, dim=self.dim)
        slack = self._precise([self._slack(low, high, x.dtype) for low, high in self.bounds]).to(x.device)
        above, below = x - self.upper.to(x.device), self.lower.to(x.device) - x
        direction = (above >= -slack).to(x.dtype) - (below >= -slack).to(x.dtype)
        _require_on_boundary(direction.any(1) & self.contains(x))
        return direction / direction.norm(dim=1, keepdim=True)

    def holds(self, x: Tensor) -> bool:
        # The extremes decide. Reductions are quick only over wide rows, so many points share one.
        whole = len(x) // 256 * 256
        if whole > 2**14:
            wide = x[:whole].reshape(-1, 256 * self.dim)
            x = torch.cat([wide.amin(0).reshape(256, -1), wide.amax(0).reshape(256, -1), x[whole:]])
        return super().holds(x)

    def probes(self, count: int, seed: int = 0) -> Tensor:
        # A stretched cube, clamped, puts points on the faces and edges, where errors peak.
        margin = min(0.25, 1 / count ** (1 / self.dim))
        unit = np.clip(_shifted_halton(count, self.dim, seed) * (1 + 2 * margin) - margin, 0, 1)
        if 2**self.dim <= count // 2:
            vertices = np.array(list(itertools.product((0.0, 1.0), repeat=self.dim)))
        else:
            vertices = np.random.default_rng(seed).integers(2, size=(count // 2, self.dim))
        return self._from_unit(np.concatenate([vertices, unit]))

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        if self.dim > 3:
            return super().quadrature(count)
        # The two-point Gauss rule on each cell.
        cells = math.ceil(count ** (1 / self.dim) / 2)
        axis = (np.arange(cells) + 0.5 + np.array([[-1], [1]]) * 12**-0.5).ravel() / cells
        points = self._from_unit(np.stack(np.meshgrid(*[axis] * self.dim), -1).reshape(-1, self.dim))
        return points, points.new_full((len(points),), self.volume / len(points))

    def __repr__(self) -> str:
        return f"Box({[low for low, _ in self.bounds]}, {[high for _, high in self.bounds]})"


@stored("domain/ball", numbers="_center radius")
class Ball(ContinuousDomain):
    """The points with `|x - center| <= radius`. Paths take points `(n, d)` and give `(*shape, n)`.

    Args:
        center: `(d,)`.
        radius: A positive number.
        dtype: As for `Box`.
        device: As for `Box`.

    Examples:
        >>> import torchrf as rf
        >>> rf.Ball([0, 0], 0.5).boundary(36).shape
        torch.Size([36, 2])
    """

    def __init__(
        self, center: Any, radius: Any, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> None:
        self._center = as_coordinates(center, "center")
        self.radius = as_positive(radius, "radius")
        lower, upper = ([middle + sign * self.radius for middle in self._center] for sign in (-1, 1))
        super().__init__(lower, upper, (center, radius), dtype, device)

    @property
    def center(self) -> Tensor:
        """The centre, `(d,)` in float64."""
        return self._precise(self._center)

    @property
    def volume(self) -> float:
        return math.pi ** (self.dim / 2) / math.gamma(self.dim / 2 + 1) * self.radius**self.dim

    def contains(self, x: Any) -> Tensor:
        x = as_points(x, dim=self.dim, validate=False)
        return (x - self.center.to(x.device)).norm(dim=1) <= self.radius + self._radial_slack(x.dtype)

    def boundary(self, n: int) -> Tensor:
        """`n` points spread over the sphere, evenly on a circle: `(n, d)`. An interval gives its two ends."""
        count = as_count(n, "n", 0)
        steps = np.arange(count)
        if self.dim == 1:
            directions = self._precise([[-1.0], [1.0]])[:count]
        elif self.dim <= 3:
            turns = steps / max(count, 1) if self.dim == 2 else steps * (math.sqrt(5) - 1) / 2
            height = (self.dim - 2) * (1 - (2 * steps + 1) / max(count, 1))
            ring = np.sqrt(1 - height**2) * np.exp(2j * math.pi * turns)
            directions = self._precise(np.stack([ring.real, ring.imag, height][: self.dim], 1))
        else:
            directions = self._directions(halton(count, self.dim))
        return self._output(self.center + self.radius * directions)

    def normal(self, x: Any) -> Tensor:
        """Outward unit normals `(n, d)` at boundary points."""
        x = as_points(x, dim=self.dim)
        offset = x - self.center.to(x.device)
        distance = offset.norm(dim=1, keepdim=True)
        _require_on_boundary((distance[:, 0] - self.radius).abs() <= self._radial_slack(x.dtype))
        return (offset / distance).to(x.dtype)

    def project(self, x: Tensor) -> Tensor:
        offset = x - self.center
        return self.center + offset * (self.radius / offset.norm(dim=1, keepdim=True)).clamp(max=1)

    def probes(self, count: int, seed: int = 0) -> Tensor:
        margin = min(0.25, 2 / count ** (1 / self.dim))
        return self.project(self._from_polar(_shifted_halton(count, self.dim + 1, seed), 1 + margin))

    def _interior(self, count: int) -> Tensor:
        # In many dimensions a ball fills next to nothing of its box.
        return (
            super()._interior(count) if self.dim <= 6 else self._from_polar(halton(count, self.dim + 1), 1.0)
        )

    def _from_polar(self, unit: np.ndarray, stretch: float) -> Tensor:
        distance = stretch * self.radius * self._precise(unit[:, :1]) ** (1 / self.dim)
        return self.center + distance * self._directions(unit[:, 1:])

    def _directions(self, unit: np.ndarray) -> Tensor:
        return torch.nn.functional.normalize(torch.erfinv(2 * self._precise(unit) - 1), dim=1)

    def _radial_slack(self, dtype: torch.dtype) -> float:
        return math.hypot(*(self._slack(low, high, dtype) for low, high in self.bounds))

    def __repr__(self) -> str:
        return f"Ball({self._center}, {self.radius})"


@stored("domain/region", objects="inside")
class Region(ContinuousDomain):
    """The points of a box for which a predicate holds. Paths take points `(n, d)` and give `(*shape, n)`.

    Args:
        box: A `Box` around the region.
        inside: Maps points `(n, d)` to booleans `(n,)`.
        dtype: Default: the box's.
        device: Default: the box's.

    Examples:
        >>> import torchrf as rf
        >>> ring = rf.Region(rf.Box([-1, -1], [1, 1]), lambda x: (x.norm(dim=1) - 0.75).abs() < 0.25)
        >>> bool(ring.interior(100).norm(dim=1).min() > 0.5)
        True
    """

    def __init__(
        self,
        box: Box,
        inside: Callable[[Tensor], Any],
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        if not isinstance(box, Box):
            raise TypeError(f"box must be a Box, got {type(box).__name__}")
        if not callable(inside):
            raise TypeError("inside must be a function from points (n, d) to booleans (n,)")
        lower, upper = zip(*box.bounds, strict=True)
        super().__init__(*corners(lower, upper), (), dtype or box.dtype, device or box.device)
        self.inside = inside
        self._interior(1)

    @property
    def box(self) -> Box:
        """The box around the region."""
        lower, upper = zip(*self.bounds, strict=True)
        return Box(lower, upper, dtype=self.dtype, device=self.device)

    @property
    def volume(self) -> float:
        """The Lebesgue measure, estimated from 2¹⁶ Halton points."""
        share = self.contains(self._from_unit(halton(2**16, self.dim))).sum().item() / 2**16
        return share * math.prod(self.extent)

    def contains(self, x: Any) -> Tensor:
        x = as_points(x, dim=self.dim, validate=False)
        verdict = torch.as_tensor(call_user(self.inside, x.detach()), device=x.device)
        if verdict.dtype != torch.bool or verdict.numel() != len(x):
            raise ValueError(
                f"inside must return ({len(x)},) booleans, got {tuple(verdict.shape)} of {verdict.dtype}"
            )
        return super().contains(x) & verdict.reshape(-1)

    def probes(self, count: int, seed: int = 0) -> Tensor:
        share = self.contains(self._from_unit(halton(4096, self.dim))).sum().item() / 4096
        points = self.box.probes(min(math.ceil(count / max(share, 1e-4)), max(count, 2**22)), seed)
        within = self.contains(points)
        inner, outer = torch.cat([self._interior(1), points[within]]), points[~within]
        # Bisecting from points inside toward points outside finds the boundary.
        pairs = min(len(inner), len(outer), math.ceil(4 * count ** (1 - 1 / self.dim)), count // 2)
        near, far = inner[:pairs], outer[np.random.default_rng(seed).permutation(len(outer))[:pairs]]
        for _ in range(20 if pairs else 0):
            middle = (near + far) / 2
            keep = self.contains(middle)[:, None]
            near, far = torch.where(keep, middle, near), torch.where(keep, far, middle)
        return torch.cat([inner, near])

    def _portable(self) -> Domain:
        """The region if it can be pickled, else its box. A path needs it only to warn outside."""
        try:
            pickle.dumps(self.inside)
        except (pickle.PicklingError, AttributeError, TypeError):
            return self.box
        return self

    def __repr__(self) -> str:
        return f"Region({self.box!r}, {getattr(self.inside, '__name__', self.inside)})"


def _require_on_boundary(on_boundary: Tensor) -> None:
    if not on_boundary.all():
        raise ValueError(f"x must lie on the boundary, but row {int((~on_boundary).nonzero()[0])} does not")
