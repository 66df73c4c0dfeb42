"""Where fields, paths and posteriors are evaluated: the one reader of query points, and the one shaper of results."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_points, as_real, require_finite
from torchrf._core.devices import move, precise_device
from torchrf.domains import Domain, FiniteDomain
from torchrf.domains.sphere import require_on_sphere
from torchrf.operators import Functionals, Operator, functionals, scalar_parts
from torchrf.operators.surface import along_sphere
from torchrf.special.tables import differentiated


def query_points(x: Any, dim: int | None, device: torch.device, name: str = "x") -> Tensor:
    """Points `(n, d)` from an array, a Grid or a point set, on `precise_device`. They keep their dtype."""
    given = x.precise.points if isinstance(x, FiniteDomain) else x
    points = move(as_points(given, name, dim, validate=False), precise_device(device))
    require_finite(points, name)
    return points


def on_domain(
    domain: Domain | None, x: Any, op: Operator | None, name: str = "x"
) -> tuple[Any, Operator | None]:
    """A query as the domain means it. On a sphere the points must lie on it, and all derivatives are along it."""
    if domain is None or (radius := domain.sphere_radius) is None:
        return x, op
    points = x.points if isinstance(x, FiniteDomain) else as_real(x, name)
    require_on_sphere(points, radius, name)
    if differentiated(points):
        # The points keep their values, and autograd sees them projected.
        projected = points * (radius / points.norm(dim=-1, keepdim=True))
        x = points.detach() + (projected - projected.detach()) if isinstance(x, Tensor) else x
    return x, along_sphere(op)


def apply_operator(
    evaluate: Callable[[Functionals], Tensor],
    points: Tensor,
    op: Operator | None,
    shape: tuple[int, ...] | None = None,
    outputs: int | None = None,
) -> Tensor:
    """An operator at points, `(..., n)` or `(..., *shape)`, with a last axis for the components of a vector."""
    if op is not None and not isinstance(op, Operator):
        raise TypeError(f"op must be a torchrf operator such as rf.Gradient(), got {op!r}")
    parts = scalar_parts(op, points.shape[-1], outputs)
    results = [
        evaluate(functionals(points, part)) for part in (parts if isinstance(parts, list) else (parts,))
    ]
    results = [result if shape is None else result.unflatten(-1, shape) for result in results]
    return torch.stack(results, -1) if isinstance(parts, list) else results[0]
