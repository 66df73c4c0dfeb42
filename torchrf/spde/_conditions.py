"""The equations of a problem, as the user states them: an operator, points, and values there."""

from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_points, as_real, require_finite
from torchrf._core.devices import call_user, move, precise_device
from torchrf.conditioning import Observation
from torchrf.domains import Domain, FiniteDomain
from torchrf.io import stored
from torchrf.operators import Operator


@stored("spde/values", tensors="points", text="name", mixed="given")
class Values:
    """A number, a tensor at the points, or a function of x. Like a kernel, it is read anew at each use."""

    def __init__(self, given: Any, points: Tensor, name: str) -> None:
        if given is None:
            raise ValueError(
                f"{name} is missing; give a number, one value for each point, or a function of x"
            )
        if not callable(given):
            given = as_real(given, name)
            given = given if given.requires_grad else given.clone()
        self.given, self.points, self.name = given, points, name
        self()

    def __call__(self) -> Tensor:
        """The values `(n,)` in float64."""
        count, device = len(self.points), precise_device(self.points.device)
        values = (
            as_real(call_user(self.given, self.points), self.name) if callable(self.given) else self.given
        )
        if values.shape not in ((), (1,), (count,), (count, 1)):
            raise ValueError(
                f"{self.name} must give one value, or one for each of the {count} points; "
                f"got shape {tuple(values.shape)}"
            )
        require_finite(values, self.name)
        return move(values, device, torch.float64).reshape(-1).expand(count)


@stored("spde/condition", objects="observation values")
class Condition:
    """op u = values at some points."""

    def __init__(self, points: Tensor, op: Any, values: Any, name: str) -> None:
        self.observation = Observation(points, points.new_zeros(len(points)), op)
        self.values = Values(values, self.observation.x, name)


def checked_points(points: Any, name: str, like: Tensor | None = None) -> Tensor:
    """At least one point, `(n, d)`, of the same dimension and on the same device as `like`."""
    if isinstance(points, Domain) and not isinstance(points, FiniteDomain):
        raise TypeError(
            f"{name} must be points (n, d); take them from domain.interior(n) and domain.boundary(n)"
        )
    points = points.points if isinstance(points, FiniteDomain) else points
    points = as_points(points, name, None if like is None else like.shape[1])
    if len(points) == 0:
        raise ValueError(f"{name} is empty; give at least one point")
    return points if like is None else points.to(precise_device(like.device))


def checked_operator(op: Any, name: str, dim: int) -> Operator:
    """An operator that gives one number per point."""
    if not isinstance(op, Operator):
        raise TypeError(
            f"{name} must be an operator such as -Laplacian() or Directional(normals); got {op!r}"
        )
    if op.components(dim) is not None:
        raise ValueError(f"{name} must give one number per point, but {op!r} gives a vector; use Directional")
    return op


def boundary_conditions(
    op: Operator, interior: Tensor, boundary: Any, values: Any, boundary_op: Any
) -> list[Condition]:
    """One condition, or one for each part of the boundary if `boundary_op` is a list."""
    if boundary is None or (
        hasattr(boundary, "__len__") and getattr(boundary, "ndim", 1) > 0 and len(boundary) == 0
    ):
        if op.order == 0:
            return []
        raise ValueError(
            "boundary data are missing: without points in boundary the equation has no unique solution; "
            "give domain.boundary(n)"
        )
    if not isinstance(boundary_op, list | tuple):
        boundary, values, boundary_op = [boundary], [values], [boundary_op]
    elif not isinstance(values, list | tuple):
        values = [values] * len(boundary_op)
    if not (isinstance(boundary, list | tuple) and len(boundary) == len(values) == len(boundary_op)):
        raise ValueError(
            f"boundary_op lists {len(boundary_op)} parts, so boundary and boundary_values must list as many"
        )
    conditions = [
        Condition(
            checked_points(points, "boundary", interior),
            None if part is None else checked_operator(part, "boundary_op", interior.shape[1]),
            given,
            "boundary_values",
        )
        for points, part, given in zip(boundary, boundary_op, values, strict=True)
    ]
    for condition in conditions:
        # The inner points set the results' dtype; ends given as a list would widen it.
        condition.observation.dtype = None
    return conditions


def joined(left: Tensor, right: Tensor) -> Tensor:
    """Values `(k,)` put in front of each row of `right`, `(..., n)`."""
    return torch.cat([left.expand(*right.shape[:-1], -1), right], -1)
