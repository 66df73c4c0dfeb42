"""What every domain can do, and what all share: a bounding box in float64, a dtype and a device."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_constant, as_points, as_real, require_finite
from torchrf._core.devices import device_dtype, has_float64, move, precise_dtype
from torchrf._core.trees import serving
from torchrf.errors import warn_accuracy
from torchrf.io import stored

Device = torch.device | str | None

FIXED_DOMAIN = (
    "A domain is fixed: gradients reach the points x in path(x), and a kernel's parameters through params="
)


@stored("domain/base", numbers="bounds", text="dtype device")
class Domain:
    """A bounded subset of d-dimensional space.

    Methods that need no lattice know a domain only by this class, so it may be a curve or a surface. A continuous
    one defines `contains`, `project`, `probes` and `quadrature`. A finite one derives from `FiniteDomain` and
    defines `shape` and `points`; if its points form a mesh, also `neighbors_of`.

    Attributes:
        dtype: What a field on this domain computes in.
        device: Where it does so.
        bounds: The lower and upper end of each axis of the bounding box.
        periodic: Whether the bounding box is a torus, with `extent` for its periods.
    """

    periodic = False

    def __init__(
        self,
        lower: list[float],
        upper: list[float],
        given: tuple[Any, ...],
        dtype: torch.dtype | None,
        device: Device,
    ) -> None:
        self.bounds = tuple(zip(lower, upper, strict=True))
        devices = [value.device for value in given if isinstance(value, Tensor)]
        self.device = torch.device(device or (devices[0] if devices else torch.empty(0).device))
        self.dtype = _checked_dtype(
            device_dtype(_dtype_of(given), self.device) if dtype is None else dtype, self.device
        )

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return len(self.bounds)

    @property
    def sphere_radius(self) -> float | None:
        """The radius of the sphere about the origin, if the domain lies on one. Operators then act along it."""
        return None

    @property
    def own_dim(self) -> int:
        """The dimension of what the points fill: d, or less on a surface."""
        return self.dim - (self.sphere_radius is not None)

    @property
    def middle(self) -> Tensor:
        """A typical place at which to try a kernel, `(d,)` in float64: that of the bounding box, or on the surface."""
        radius = self.sphere_radius
        return (self.lower + self.upper) / 2 if radius is None else self._precise([radius / 3**0.5] * 3)

    @property
    def lower(self) -> Tensor:
        """The lower corner of the bounding box, `(d,)` in float64."""
        return self._precise([low for low, _ in self.bounds])

    @property
    def upper(self) -> Tensor:
        """The upper corner of the bounding box, `(d,)` in float64."""
        return self._precise([high for _, high in self.bounds])

    @property
    def extent(self) -> tuple[float, ...]:
        """The side lengths of the bounding box."""
        return tuple(high - low for low, high in self.bounds)

    @property
    def size(self) -> float:
        """The number of points; infinite on a continuous domain."""
        return math.inf

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The distance between neighbouring nodes on each axis, if the points form a lattice."""
        return None

    @property
    def precise(self) -> Self:
        """The domain for work in float64: itself, or a copy on the host if its device has none."""
        return self if has_float64(self.device) else self.to(device="cpu")

    def to(self, dtype: torch.dtype | None = None, device: Device = None) -> Self:
        """The same domain with another dtype or device. No coordinate is rounded."""
        target = self.device if device is None else torch.device(device)
        moved = serving(self, target)
        moved.dtype, moved.device = _checked_dtype(dtype or self.dtype, target), target
        return moved

    def contains(self, x: Any) -> Tensor:
        """Which of the points `(n, d)` lie in the domain, up to their rounding: `(n,)` booleans."""
        x = as_points(x, dim=self.dim, validate=False)
        inside = torch.ones(len(x), dtype=torch.bool, device=x.device)
        for column, (low, high) in zip(x.unbind(1), self.bounds, strict=True):
            slack = self._slack(low, high, x.dtype)
            inside = inside & (column >= low - slack) & (column <= high + slack)
        return inside

    def holds(self, x: Tensor) -> bool:
        """Whether the domain contains all of these points `(n, d)`."""
        return bool(self.contains(x).all())

    def probes(self, count: int, seed: int = 0) -> Tensor:
        """About `count` well-spread points in float64, boundary included, on which to measure an error."""
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        """Points `(n, d)` pulled back toward the domain: by default, into its bounding box."""
        return torch.clamp(x, self.lower, self.upper)

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """At least about `count` nodes `(n, d)`, if there are so many, and their weights `(n,)`, in float64."""
        raise NotImplementedError

    def neighbors_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of adjacent nodes, as two `(pairs, d)` in float64: equally many for each node `(n, d)` in turn.

        There are none without a mesh.
        """
        return self.lower[None][:0], self.lower[None][:0]

    def neighbors(self, count: float) -> tuple[Tensor, Tensor]:
        """`neighbors_of` about `count` nodes, among them those where an error is likely to peak."""
        nodes = self.lower[None][:0] if math.isinf(self.size) else self.probes(int(min(count, self.size)))
        return self.neighbors_of(nodes)

    def _precise(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=precise_dtype(self.device), device=self.device)

    def _rounded(self, points: Tensor, spacing: float) -> Tensor:
        """Points in the domain's dtype, unless that could move one by 1% of the spacing."""
        largest = max(abs(end) for axis in self.bounds for end in axis)
        if self.dtype == torch.float64 or float(np.spacing(np.float32(largest))) / 2 < 0.01 * spacing:
            return move(points, self.device, self.dtype)
        if not has_float64(self.device):
            warn_accuracy(
                f"the device {self.device} has no float64, and float32 does not resolve the points of {self!r}; "
                "take them from domain.to(device='cpu'), or move the origin nearer"
            )
        return move(points, self.device)

    def _slack(self, low: float, high: float, dtype: torch.dtype) -> float:
        given, own = (2 * torch.finfo(kind).eps * max(abs(low), abs(high)) for kind in (dtype, self.dtype))
        # The domain's own points stay rounded when they are cast to a wider dtype.
        return 1e-6 * (high - low) + max(given, min(own, 1e-3 * (high - low)))


def as_coordinates(value: Any, name: str) -> list[float]:
    """One number, or one per axis, as finite Python floats."""
    tensor = as_constant(value, name, FIXED_DOMAIN)
    if tensor.dim() > 1 or tensor.numel() == 0:
        raise ValueError(f"{name} must be a number or one number per axis, got shape {tuple(tensor.shape)}")
    require_finite(tensor, name)
    return tensor.reshape(-1).tolist()


def corners(lower: Any, upper: Any, dim: int | None = None) -> tuple[list[float], list[float]]:
    """The two corners of a box, with a single number standing for every axis."""
    ends = [as_coordinates(lower, "lower"), as_coordinates(upper, "upper")]
    dim = dim or max(len(end) for end in ends)
    for name, value, end in zip(("lower", "upper"), (lower, upper), ends, strict=True):
        if as_real(value, name).dim() == 0:
            end *= dim
        if len(end) != dim:
            raise ValueError(f"{name} has {len(end)} coordinates, but the domain has dimension {dim}")
    if any(not 0 < high - low < math.inf for low, high in zip(*ends, strict=True)):
        raise ValueError(
            f"the domain is empty or inverted: lower {ends[0]} must lie below upper {ends[1]} on every axis"
        )
    return ends[0], ends[1]


def _dtype_of(given: tuple[Any, ...]) -> torch.dtype:
    found = set()
    for value in given:
        if isinstance(value, Tensor):
            found.add(value.dtype)
        elif hasattr(value, "__array__") and not np.isscalar(value) and np.asarray(value).dtype.kind == "f":
            found.add(torch.float32 if np.asarray(value).dtype == np.float32 else torch.float64)
    return next(
        (dtype for dtype in (torch.float64, torch.float32) if dtype in found), torch.get_default_dtype()
    )


def _checked_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
    if dtype == torch.float64 and not has_float64(device):
        raise TypeError(f"the device {device} has no float64; use dtype=torch.float32, or the CPU")
    return dtype
