"""Queries of a field on a sphere."""

from typing import Any

from torch import Tensor

from torchrf._core.checks import as_real
from torchrf.domains import Domain, FiniteDomain
from torchrf.domains.sphere import require_on_sphere
from torchrf.operators import Operator
from torchrf.operators.surface import along_sphere
from torchrf.special.tables import differentiated


def on_domain(
    domain: Domain | None, x: Any, op: Operator | None, name: str = "x"
) -> tuple[Any, Operator | None]:
    """A query as the domain means it. On a sphere the points must lie on it, and all derivatives are along it."""
    if domain is None or (radius := domain.sphere_radius) is None:
        return x, op
    points = x.precise.points if isinstance(x, FiniteDomain) else as_real(x, name)
    require_on_sphere(points.flatten(0, -2) if points.dim() > 2 else points, radius, name)
    if differentiated(points):
        # The points keep their values, and autograd sees them projected.
        projected = points * (radius / points.norm(dim=-1, keepdim=True))
        x = points.detach() + (projected - projected.detach()) if isinstance(x, Tensor) else x
    return x, along_sphere(op)
