"""Matrices known by their products."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import require_finite
from torchrf._core.products import matmul

Matvec = Callable[[Tensor], Tensor]


def as_matvec(matrix: Any, columns: Tensor, name: str = "matrix") -> tuple[Matvec, Tensor]:
    """The product with a tensor, a `LinearOperator` or a callable, and `columns` broadcast to its batch."""
    if hasattr(matrix, "matmul") and hasattr(matrix, "shape"):
        size = columns.shape[-2]
        if tuple(matrix.shape[-2:]) != (size, size):
            raise ValueError(f"{name} must have shape (..., {size}, {size}); got {tuple(matrix.shape)}")
        matrix = evaluated(matrix)
        if matrix.dtype != columns.dtype:
            raise TypeError(f"{name} is {matrix.dtype} but the vectors are {columns.dtype}; cast one of them")
        batch = broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
        multiply = functools.partial(matmul, matrix) if isinstance(matrix, Tensor) else matrix.matmul
        return multiply, columns.expand(*batch, -1, -1)
    if not callable(matrix):
        raise TypeError(f"{name} must be a tensor, a LinearOperator or a function v -> A v; got {matrix!r}")
    return matrix, columns


def evaluated(matrix: Any) -> Any:
    """GPyTorch's lazy kernel matrices, evaluated once. Until then they state the kernel's dtype, not their own."""
    return matrix.evaluate_kernel() if hasattr(matrix, "evaluate_kernel") else matrix


def as_columns(vectors: Any, name: str) -> Tensor:
    """Right-hand sides as `(..., n, k)`; one vector becomes one column."""
    if not isinstance(vectors, Tensor) or not vectors.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor")
    if vectors.dim() == 0:
        raise ValueError(f"{name} must have shape (n,) or (..., n, k); got a scalar")
    require_finite(vectors, name)
    return vectors[:, None] if vectors.dim() == 1 else vectors


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Column by column: `(..., n, k)` twice to `(..., 1, k)`."""
    return (left * right).sum(-2, keepdim=True)


def ratio(top: Tensor, bottom: Tensor, live: Tensor) -> Tensor:
    """`top / bottom` where `live`, else zero, with finite gradients."""
    return torch.where(live, top / torch.where(live, bottom, 1), 0)


def largest(values: Tensor) -> float:
    """The maximum, or zero if there is none."""
    return float(values.detach().max()) if values.numel() else 0.0


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, value: Tensor, solve: Matvec) -> Tensor:
        ctx.solve = solve
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve(gradient), None, None


def with_adjoint(value: Tensor, residual: Tensor, solve: Matvec) -> Tensor:
    """`value`, whose gradient g flows on into `residual` as `solve(g)`: implicit differentiation."""
    return _Adjoint.apply(residual, value, solve) if residual.requires_grad else value
