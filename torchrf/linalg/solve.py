"""Preconditioned conjugate gradients, to a checked residual."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_positive
from torchrf._core.execution import full_precision
from torchrf.io import stored
from torchrf.linalg.matvec import Matvec, as_columns, as_matvec, dot, largest, ratio, with_adjoint
from torchrf.linalg.recurrence import conjugate_steps, stalled


@stored("linalg/solution", tensors="value", numbers="error iterations")
class Solution(NamedTuple):
    """An iteration's result, shaped as its right-hand side; the largest error over its columns; and the steps taken.

    Examples:
        >>> value, error, iterations = conjugate_gradients(2 * torch.eye(3), torch.ones(3, 2))
        >>> value.shape, error, iterations
        (torch.Size([3, 2]), 0.0, 1)
    """

    value: Tensor
    error: float
    iterations: int


@full_precision
def conjugate_gradients(
    matrix: Any,
    rhs: Tensor,
    *,
    preconditioner: Matvec | None = None,
    tol: float = 1e-8,
    max_iterations: int = 1000,
    callback: Callable[[float], object] | None = None,
) -> Solution:
    """Solve A x = b for a positive definite A, until ‖b − A x‖ ≤ tol ‖b‖ in every column.

    The columns share each product with A and stop one by one. The residual is recomputed at the end,
    since the recurrence's own drifts. Gradients reach b and whatever A depends on through one more solve;
    no iteration is stored.

    Args:
        matrix: A, as a tensor, a `LinearOperator` or a function of `(..., n, k)` tensors.
        rhs: b, of shape `(n,)` or `(..., n, k)`.
        preconditioner: A function that applies an approximation of A⁻¹, such as `vecchia`'s result.
        tol: The relative residual to reach.
        max_iterations: The most steps to take.
        callback: Called after each step with the largest relative residual.

    Raises:
        ToleranceError: If `tol` is not reached, or A is not positive definite.

    Examples:
        >>> matrix = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> conjugate_gradients(matrix, torch.tensor([3.0, 3.0]), tol=1e-6).value
        tensor([1., 1.])
    """
    matvec, columns = as_matvec(matrix, as_columns(rhs, "rhs"))
    tol, limit = as_positive(tol, "tol"), as_count(max_iterations, "max_iterations")

    def solve(right: Tensor) -> tuple[Solution, Tensor]:
        scale = dot(right, right).detach()
        value, residual = torch.zeros_like(right), right
        steps, previous = 0, math.inf
        while True:
            with torch.no_grad():
                run = conjugate_steps(matvec, residual, (tol / 2) ** 2 * scale, preconditioner)
                for step in itertools.islice(run, limit - steps):
                    value = torch.addcmul(value, step.length, step.direction)
                    steps += bool(step.live.any())
                    if callback:
                        callback(largest(ratio(step.next_square, scale, scale > 0)) ** 0.5)
                    if not step.next_live.any():
                        break
            residual = right - matvec(value)
            error = largest(ratio(dot(residual, residual), scale, scale > 0)) ** 0.5
            if error <= tol:
                return Solution(value, error, steps), residual
            if steps >= limit or not error < previous / 2:
                raise stalled("conjugate gradients", error, tol, steps)
            previous = error

    solution, residual = solve(columns)
    value = with_adjoint(solution.value, residual, lambda gradient: solve(gradient)[0].value)
    return solution._replace(value=value[..., 0] if rhs.dim() == 1 else value)
