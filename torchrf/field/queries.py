"""Where fields, paths and posteriors are evaluated: the one reader of query points, and the one shaper of results."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_points, as_real, require_finite
from torchrf._core.devices import move, precise_device
from torchrf._core.point_sets import PointSets
from torchrf.domains import FiniteDomain
from torchrf.operators import Functionals, Operator, functionals, scalar_parts


def query_points(x: Any, dim: int | None, device: torch.device, name: str = "x") -> Tensor:
    """Points `(n, d)` from an array, a Grid or a point set, on `precise_device`. They keep their dtype."""
    given = x.precise.points if isinstance(x, FiniteDomain) else x
    points = move(as_points(given, name, dim, validate=False), precise_device(device))
    require_finite(points, name)
    return points


def query_sets(x: Any, read: Callable[[Any], Tensor]) -> Tensor:
    """Points `(..., n, d)`, given the reader of one set of them."""
    if isinstance(x, FiniteDomain) or (sets := as_real(x, "x")).dim() <= 2:
        return read(x)
    try:
        return read(sets.flatten(0, -2)).reshape(sets.shape)
    except ValueError as error:
        raise ValueError(
            f"{error}, once the sets of points of shape {tuple(sets.shape)} are joined"
        ) from None


def apply_operator(
    evaluate: Callable[..., Tensor],
    points: Tensor,
    op: Operator | None,
    shape: tuple[int, ...] | None = None,
    outputs: int | None = None,
    paths: tuple[int, ...] = (),
) -> Tensor:
    """An operator at points, `(..., n)` or `(..., *shape)`, with a last axis for the components of a vector.

    Args:
        evaluate: Takes functionals, and gives `(*paths, n)`. Where paths have points of their own it is also given
            `PointSets`, and gives their values on the list.
    """
    if op is not None and not isinstance(op, Operator):
        raise TypeError(f"op must be a torchrf operator such as rf.Gradient(), got {op!r}")

    def one(part: Operator | None) -> Tensor:
        if points.dim() == 2:
            values = evaluate(functionals(points, part))
            return values if shape is None else values.unflatten(-1, shape)
        sets = PointSets(paths, points.shape)
        at = (Functionals(points) if part is None else part.bind(points)).flattened(sets)
        if not sets.shape.numel():
            return evaluate(at[:0]).new_zeros(sets.shape)
        return sets.restore(evaluate(at, sets) if sets.paired else sets.own(evaluate(at)))

    parts = scalar_parts(op, points.shape[-1], outputs)
    return torch.stack([one(part) for part in parts], -1) if isinstance(parts, list) else one(parts)
