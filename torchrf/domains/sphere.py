"""The sphere, a grid of longitudes and latitudes on it, and the way between degrees and points."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_points, as_positive, as_real, require_finite
from torchrf._core.devices import move, precise_device, to_precise
from torchrf._core.execution import readable
from torchrf.domains.base import Device, Domain
from torchrf.domains.finite import FiniteDomain, PointSet
from torchrf.io import stored

# A point may lie this share of the radius off the surface, which covers coordinates written to five digits.
ROUNDING = 3e-5

_FROM_LONLAT = "torchrf.from_lonlat(lon, lat, radius) makes such points from degrees"


def from_lonlat(lon: Any, lat: Any, radius: float = 1.0) -> Tensor:
    """Points radius · (cos lat cos lon, cos lat sin lon, sin lat), differentiable in the angles.

    Args:
        lon: Degrees east, `(n,)`. Whole turns make no difference, so −170 and 190 give the very same point.
        lat: Degrees north, from −90 to 90. It broadcasts against `lon`, and the result is flattened.
        radius: That of the sphere.

    Returns:
        `(n, 3)`, in the dtype of the angles.

    Examples:
        >>> from_lonlat([0.0, -90.0], [90.0, 0.0], radius=6371).round().int().tolist()
        [[0, 0, 6371], [0, -6371, 0]]
    """
    given = [value for value in (lon, lat) if not isinstance(value, int | float)] or [lon]
    like = max((as_real(value, "lon and lat") for value in given), key=lambda each: each.element_size())
    device = next((value.device for value in given if isinstance(value, Tensor)), like.device)
    lon, lat = (
        to_precise(move(as_real(*pair), precise_device(device))) for pair in ((lon, "lon"), (lat, "lat"))
    )
    require_finite(lon, "lon")
    require_finite(lat, "lat")
    if readable(lat) and lat.numel() and (farthest := float(lat.detach().abs().max())) > 90:
        raise ValueError(
            f"lat must lie between -90 and 90 degrees, but reaches {farthest:g} in size; "
            "are the columns swapped? The order is from_lonlat(lon, lat)"
        )
    try:
        lon, lat = torch.broadcast_tensors(lon, lat)
    except RuntimeError:
        raise ValueError(
            f"lon and lat must broadcast; got shapes {tuple(lon.shape)} and {tuple(lat.shape)}. "
            "For every pair of the two, give lat[:, None]"
        ) from None
    # The sine of the distance from the nearer pole is exactly zero there, so all longitudes meet in one point.
    ring, east = torch.where(lat < 0, 90 + lat, 90 - lat).deg2rad().sin(), lon.remainder(360).deg2rad()
    points = torch.stack([ring * east.cos(), ring * east.sin(), lat.deg2rad().sin()], -1).reshape(-1, 3)
    return move(as_positive(radius, "radius") * points, device, like.dtype)


def to_lonlat(x: Any) -> tuple[Tensor, Tensor]:
    """The longitudes, in [0, 360), and the latitudes of points `(n, 3)`: each `(n,)`, in degrees.

    Examples:
        >>> [angle.tolist() for angle in to_lonlat([[0.0, -2.0, 0.0]])]
        [[270.0], [0.0]]
    """
    east, north, up = as_points(x, dim=3).unbind(1)
    lon = torch.atan2(north, east).rad2deg().remainder(360)
    return torch.where(lon < 360, lon, lon - 360), torch.atan2(up, torch.hypot(east, north)).rad2deg()


def require_on_sphere(x: Tensor, radius: float | None, name: str = "x") -> None:
    """Refuse points `(..., n, d)` that are not on the sphere of this radius; without one, on that of the first."""
    if x.dim() < 2 or x.shape[-1] != 3:
        raise ValueError(f"{name} must have shape (n, 3) on a sphere; got {tuple(x.shape)}. {_FROM_LONLAT}")
    if not (readable(x) and x.numel()):
        return
    squares = _squared_norms(x.detach()).flatten()
    radius = radius or math.sqrt(float(squares[0]))
    worst = max((math.sqrt(float(end)) for end in squares.aminmax()), key=lambda norm: abs(norm - radius))
    if radius == 0:
        raise ValueError(f"{name} must lie on a sphere round the origin, as a Sphere does. {_FROM_LONLAT}")
    if abs(worst - radius) > ROUNDING * radius:
        raise ValueError(
            f"{name} must lie on the surface of the sphere of radius {radius:g}, but a point is {worst:g} from "
            f"its centre. {_FROM_LONLAT}"
        )


def common_radius(x: Tensor) -> float | None:
    """The radius of the sphere about the origin on which all these points `(n, d)` lie, if there is one."""
    if x.shape[-1] != 3 or not (readable(x) and x.numel()):
        return None
    least, most = (math.sqrt(float(end)) for end in _squared_norms(x.detach()).aminmax())
    return most if most - least < ROUNDING * most else None


def _squared_norms(x: Tensor) -> Tensor:
    # Several times faster than a sum over so short an axis.
    east, north, up = x.unbind(-1)
    return (east * east).addcmul_(north, north).addcmul_(up, up)


@stored("domain/sphere", numbers="radius")
class Sphere(Domain):
    """The surface `|x| = radius` in three dimensions. Points are `(n, 3)`; `from_lonlat` makes them.

    A kernel of space sees the chord between two points. Operators are those of the surface: see `Surface`.
    Paths give `(*shape, n)`.

    Args:
        radius: With 6371, lengthscales are in kilometres on the Earth.
        dtype: What fields on it compute in. Default: torch's.
        device: Where they do so. Default: torch's.

    Examples:
        >>> import torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=2000), rf.Sphere(6371)).sample((4,))
        >>> f(rf.from_lonlat([2.35, 151.2], [48.9, -33.9], 6371)).shape
        torch.Size([4, 2])
    """

    def __init__(
        self, radius: float = 1.0, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> None:
        self.radius = as_positive(radius, "radius")
        super().__init__([-self.radius] * 3, [self.radius] * 3, (), dtype, device)

    @property
    def sphere_radius(self) -> float:
        return self.radius

    def contains(self, x: Any) -> Tensor:
        squares = _squared_norms(as_points(x, dim=3, validate=False).detach())
        return (squares - self.radius**2).abs() <= 2.1 * ROUNDING * self.radius**2

    def project(self, x: Tensor) -> Tensor:
        norm = x.norm(dim=1, keepdim=True)
        return torch.where(norm > 0, x * (self.radius / norm), self.middle)

    def probes(self, count: int, seed: int = 0) -> Tensor:
        """A Fibonacci spiral, turned by the seed."""
        steps = np.arange(count)
        height = 1 - (2 * steps + 1) / max(count, 1)
        ring = np.sqrt(1 - height**2) * np.exp(1j * math.pi * (math.sqrt(5) - 1) * steps)
        turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
        return self._precise(self.radius * np.stack([ring.real, ring.imag, height], 1) @ turn)

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """Gauss and Legendre's rule along the axis, and the trapezoidal rule around it."""
        rings = math.ceil(math.sqrt(count / 2))
        height, weights = np.polynomial.legendre.leggauss(rings)
        lon, lat = np.arange(2 * rings) * 180 / rings, np.degrees(np.arcsin(height))
        points = from_lonlat(self._precise(lon), self._precise(lat[:, None]), self.radius)
        return points, self._precise(np.repeat(weights, 2 * rings) * math.pi / rings * self.radius**2)

    def __repr__(self) -> str:
        return f"Sphere({self.radius})"


@stored("domain/lonlat_grid", numbers="shape radius")
class LonLatGrid(FiniteDomain):
    """The centres of equal cells in longitude and latitude, from north to south and eastward from 0°.

    Row i lies at 90° − (i + ½) 180°/nlat, and column j at (j + ½) 360°/nlon.

    Args:
        shape: `(nlat, nlon)`. `path.values()` is `(*path.shape, nlat, nlon)`.
        radius: As for `Sphere`.
        dtype: As for `Sphere`.
        device: As for `Sphere`.

    Examples:
        >>> import torchrf as rf
        >>> grid = rf.LonLatGrid((2, 4))
        >>> grid.lat.tolist(), grid.lon.tolist(), grid.points.shape
        ([45.0, -45.0], [45.0, 135.0, 225.0, 315.0], torch.Size([8, 3]))
    """

    def __init__(
        self,
        shape: Sequence[int],
        radius: float = 1.0,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        sizes = shape.tolist() if isinstance(shape, Tensor | np.ndarray) else shape
        if not isinstance(sizes, Sequence) or len(sizes) != 2:
            raise ValueError(f"shape must be (nlat, nlon); got {shape!r}")
        self.shape, self.radius = tuple(as_count(n, "shape") for n in sizes), as_positive(radius, "radius")
        super().__init__([-self.radius] * 3, [self.radius] * 3, (), dtype, device)

    @property
    def sphere_radius(self) -> float:
        return self.radius

    @property
    def lat(self) -> Tensor:
        """The latitude of each row in degrees, `(nlat,)`."""
        return move(self._degrees()[1], self.device, self.dtype)

    @property
    def lon(self) -> Tensor:
        """The longitude of each column in degrees, `(nlon,)`."""
        return move(self._degrees()[0], self.device, self.dtype)

    @property
    def points(self) -> Tensor:
        """The centres in row-major order, `(size, 3)`."""
        return move(self.exact_points, self.device, self.dtype)

    @property
    def exact_points(self) -> Tensor:
        row, column = (torch.arange(n, device=precise_device(self.device)) for n in self.shape)
        return move(self._node(row[:, None], column).flatten(0, 1), self.device)

    def take(self, rows: Tensor) -> Tensor:
        rows, width = rows.to(precise_device(rows.device)), self.shape[1]
        return move(self._node(rows // width, rows % width), self.device, self.dtype)

    def contains(self, x: Any) -> Tensor:
        return Sphere(self.radius).contains(x)

    def project(self, x: Tensor) -> Tensor:
        """The centres of the cells in which the points' directions lie."""
        return self._node(*self._cell(x))

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """Each centre stands for the area of its cell."""
        points = self.probes(16 * count)
        areas = points[:, :2].norm(dim=1)
        return points, areas * (4 * math.pi * self.radius**2 / areas.sum())

    def neighbors_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each node in turn, it and the next to the south (in the last row, north), then to the east."""
        (row, column), (rows, columns) = self._cell(x), self.shape
        upper = row.clamp(max=rows - 2)
        pairs = [(self._node(upper, column), self._node(upper + 1, column))] * (rows > 1)
        pairs += [(self._node(row, column), self._node(row, (column + 1) % columns))] * (columns > 1)
        if not pairs:
            return super().neighbors_of(x)
        left, right = (torch.stack(side, 1).flatten(0, 1) for side in zip(*pairs, strict=True))
        return left, right

    def _degrees(self) -> tuple[Tensor, Tensor]:
        row, column = (torch.arange(n, device=precise_device(self.device)) + 0.5 for n in self.shape)
        return to_precise(column) * 360 / self.shape[1], 90 - to_precise(row) * 180 / self.shape[0]

    def _node(self, row: Tensor, column: Tensor) -> Tensor:
        down = (to_precise(row) + 0.5) * (math.pi / self.shape[0])
        east = (to_precise(column) + 0.5) * (2 * math.pi / self.shape[1])
        ring, height = self.radius * down.sin(), self.radius * down.cos()
        return torch.stack(torch.broadcast_tensors(ring * east.cos(), ring * east.sin(), height), -1)

    def _cell(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (lon, lat), (rows, columns) = to_lonlat(x), self.shape
        return ((90 - lat) * (rows / 180)).long().clamp(0, rows - 1), (lon * (columns / 360)).long() % columns

    def __repr__(self) -> str:
        return f"LonLatGrid({self.shape}, {self.radius})"


@stored("domain/sphere_points", numbers="radius")
class PointsOnSphere(PointSet):
    """Scattered points that are known to fill a surface, and no volume."""

    def __init__(self, points: Tensor, radius: float) -> None:
        super().__init__(points)
        self.radius = radius

    @property
    def sphere_radius(self) -> float:
        return self.radius


def point_set(points: Tensor) -> PointSet:
    """These points as a domain, which knows it if they all lie on a sphere."""
    radius = common_radius(points)
    return PointSet(points) if radius is None else PointsOnSphere(points, radius)
