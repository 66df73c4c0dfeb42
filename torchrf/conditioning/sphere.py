"""Data on a sphere, where derivatives are those of the surface.

A posterior has no domain, so only a kernel of the sphere can say that it lives on one. Under a kernel of space a
derivative is one in space, unless the user wraps it in `Surface`; where that looks like an oversight, they are told.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real
from torchrf._core.devices import to_precise
from torchrf.conditioning.observation import Observation
from torchrf.covariance import Covariance
from torchrf.covariance.zonal import lives_on_sphere, require_sphere_points
from torchrf.domains import Domain
from torchrf.domains.sphere import ROUNDING, common_radius, require_on_sphere
from torchrf.errors import warn_accuracy
from torchrf.operators import Operator
from torchrf.operators.surface import along_sphere, is_tangent

# Fewer points may share a sphere by design of another kind, as the corners of a cube do.
_FEWEST = 9


def on_surface(kernel: Covariance, observations: Sequence[Observation]) -> Sequence[Observation]:
    """The observations as this kernel means them."""
    require_sphere_points(kernel, lambda: _points(observations), "the data of a SphereMaternKernel")
    if not lives_on_sphere(kernel):
        for item in [item for item in observations if not is_tangent(item.op)][:1]:
            _warn_if_ambient(item.op, _points(observations))
        return observations
    found = [item if is_tangent(item.op) else copy.copy(item) for item in observations]
    for item in found:
        item.op = item.op if is_tangent(item.op) else along_sphere(item.op)
    return found


def query_operator(
    frozen: Callable[[], Covariance], observations: Sequence[Observation], x: Tensor, op: Operator | None
) -> Operator | None:
    """A prediction's operator as the kernel means it, once the points are found to suit the kernel."""
    if x.shape[-1] < 3:
        return op
    kernel = frozen()
    require_sphere_points(kernel, lambda: _points(observations, x))
    if lives_on_sphere(kernel):
        return along_sphere(op)
    _warn_if_other_radius(observations, x)
    if not is_tangent(op):
        _warn_if_ambient(op, _points(observations, x))
    return op


def refuse_lonlat(observations: Sequence[Observation], x: Any, name: str) -> None:
    """Say what to do with two columns, where the data lie on a sphere."""
    if observations[0].x.shape[1] == 3 and not isinstance(x, Domain):
        points = as_real(x, name)
        if points.shape[-1:] == (2,) and common_radius(_points(observations)):
            require_on_sphere(points, None, name)


def _warn_if_other_radius(observations: Sequence[Observation], x: Tensor) -> None:
    """Warn if the data lie on one sphere and the points on another, as when `radius=` was forgotten."""
    if x.shape[-1] != 3 or not (asked := common_radius(x.flatten(0, -2))):
        return
    data = _points(observations)
    given = common_radius(data) if len(data) >= _FEWEST else None
    # Within a factor of two, or at a few points that share a radius by chance, it may be meant.
    is_unit = math.isclose(asked, 1, rel_tol=ROUNDING)
    if given and (is_unit or x[..., 0].numel() >= _FEWEST) and not 0.5 < asked / given < 2:
        warn_accuracy(
            f"the data lie on a sphere of radius {given:.5g}, but these points on one of radius {asked:.5g}; "
            "give from_lonlat, LonLatGrid and Sphere the same radius="
        )


def require_same_sphere(kernel: Covariance, observations: Sequence[Observation], domain: Domain) -> None:
    """Refuse paths off the data's sphere, or on one where they would not meet data on their own derivatives."""
    name = "the domain, like the data of a SphereMaternKernel,"
    require_sphere_points(kernel, lambda: _points(observations, domain.probes(256)), name)
    _warn_if_other_radius(observations, domain.probes(256))
    for item in observations if domain.sphere_radius is not None else ():
        if not is_tangent(item.op):
            raise ValueError(
                f"the data's {item.op!r} is taken in space, but on {domain!r} derivatives are those of the surface; "
                f"observe op=torchrf.Surface({item.op!r})"
            )


def _points(observations: Sequence[Observation], *others: Tensor) -> Tensor:
    found = [to_precise(x.detach().flatten(0, -2)) for x in [*[item.x for item in observations], *others]]
    return torch.cat([x.to(found[0].device) for x in found])


def _warn_if_ambient(op: Operator | None, points: Tensor) -> None:
    if len(points) >= _FEWEST and common_radius(points):
        warn_accuracy(
            f"all points lie on one sphere, but under a kernel of space {op!r} is taken in space, across the "
            f"surface too; for that of the surface, give torchrf.Surface({op!r})"
        )
