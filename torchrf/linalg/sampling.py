"""Draws from a Gaussian whose covariance is a tensor, a `LinearOperator` or a function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.checks import as_count, as_positive
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.errors import ToleranceError
from torchrf.linalg import textbook
from torchrf.linalg.inverse_cholesky import InverseCholesky
from torchrf.linalg.matvec import as_columns, evaluated
from torchrf.linalg.preconditioned import DIRECTIONS, gradient_directions
from torchrf.linalg.recurrence import random_columns
from torchrf.linalg.regularized import Regularized
from torchrf.linalg.roots import METHODS, InverseRoot
from torchrf.linalg.solve import Solution

SAMPLERS = (*METHODS, "gradient_scan")

# The share of `tol` that the jitter takes. As much again is allowed for asymmetry from rounding.
_JITTER_SHARE = 0.25


@full_precision
def root_matmul(
    covariance: Any,
    z: Tensor,
    *,
    method: str = "lanczos",
    tol: float = 1e-3,
    neighbors: int = 30,
    preconditioner: InverseCholesky | None = None,
    max_iterations: int = 2000,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """R z, where no entry of R Rᵀ is further from A than `tol` times A's largest variance.

    R = A Gᵀ (G (A + δ I) Gᵀ)^(-1/2). The jitter δ counts toward `tol` and adds no noise to the result, so A
    may be singular. If A takes under a quarter of `memory_limit` it is formed once, in float64, and G is its
    sparse inverse Cholesky factor. Past that size A is used through its products alone, and G = I.

    Args:
        covariance: A, as a tensor, a `LinearOperator` or a function of `(..., n, k)` tensors.
        z: `(n,)` or `(..., n, k)`.
        method: `"lanczos"`, `"chebyshev"` or `"cg"`.
        tol: The error allowed.
        neighbors: Entries in each row of G; 0 to use products alone at any size.
        preconditioner: Your own G, from `vecchia`. A is then never formed, and must not be singular: δ = 0.
        max_iterations: The most products with A in one run.
        memory_limit: In bytes.

    Raises:
        ToleranceError: If `tol` is not reached.

    Examples:
        >>> singular = torch.ones(3, 3)
        >>> root = root_matmul(singular, torch.eye(3)).value
        >>> torch.allclose(root @ root.T, singular, atol=1e-3)
        True
    """
    columns, tol = as_columns(z, "z"), as_positive(tol, "tol")
    root = InverseRoot(method, (1 - 2 * _JITTER_SHARE) * tol, max_iterations, memory_limit)
    _require_resolved(tol, columns.dtype)
    neighbors = as_count(neighbors, "neighbors", 0)
    matrix = Regularized(covariance, columns, _JITTER_SHARE * tol, neighbors, preconditioner, memory_limit)
    value, error, iterations = matrix.draw(root, columns)
    value = value.to(z.dtype)
    return Solution(value[..., 0] if z.dim() == 1 else value, error + _JITTER_SHARE * tol, iterations)


@full_precision
def rsample(
    distribution: Any,
    sample_shape: Sequence[int] = (),
    *,
    method: str = "lanczos",
    tol: float = 1e-3,
    iterations: int | None = None,
    neighbors: int = 30,
    preconditioner: InverseCholesky | None = None,
    max_iterations: int = 2000,
    memory_limit: float = MEMORY_LIMIT,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Differentiable draws `(*sample_shape, *batch_shape, *event_shape)`, with the covariance within `tol`.

    Args:
        distribution: A `MultivariateNormal` of GPyTorch (multitask too), torch or Pyro; or a covariance, as a
            tensor or a `LinearOperator`, for a zero mean.
        sample_shape: The leading axes.
        method: `"lanczos"`, `"chebyshev"`, `"cg"` or `"gradient_scan"`.
        tol: As for `root_matmul`.
        iterations: Take the textbook form of the method, with this many steps, no preconditioner and no
            bound on the error. Its covariance can be far off.
        neighbors: As for `root_matmul`.
        preconditioner: As for `root_matmul`.
        max_iterations: As for `root_matmul`.
        memory_limit: As for `root_matmul`.
        generator: The source of randomness; torch's own by default.

    Raises:
        ToleranceError: If `tol` is not reached.

    Examples:
        >>> import gpytorch
        >>> x = torch.rand(500, 2)
        >>> covariance = gpytorch.kernels.RBFKernel()(x)
        >>> prior = gpytorch.distributions.MultivariateNormal(torch.zeros(500), covariance)
        >>> rsample(prior, (4,)).shape
        torch.Size([4, 500])
    """
    if method not in SAMPLERS:
        raise ValueError(f"method must be one of {', '.join(SAMPLERS)}; got {method!r}")
    if not isinstance(sample_shape, Sequence):
        raise TypeError(f"sample_shape must be a tuple such as (8,), got {sample_shape!r}")
    shape = torch.Size(as_count(count, "sample_shape", 0) for count in sample_shape)
    covariance, mean = _moments(distribution)
    tol, neighbors = as_positive(tol, "tol"), as_count(neighbors, "neighbors", 0)
    root = InverseRoot(
        method if method in METHODS else "cg", (1 - 2 * _JITTER_SHARE) * tol, max_iterations, memory_limit
    )
    size = mean.shape[-1]
    sweeps = textbook.SWEEPS if method == "gradient_scan" else 1
    if iterations is None:
        _require_resolved(tol, mean.dtype)
        total, held = size + DIRECTIONS, 4
    elif preconditioner is not None:
        raise ValueError("iterations= gives the textbook form, which takes no preconditioner; leave one out")
    else:
        total = textbook.noise_size(method, size, as_count(iterations, "iterations"), sweeps)
        held = 4 * iterations
    require_memory(8 * held * shape.numel() * mean.numel(), memory_limit, "the draws", "take fewer at once")
    noise = torch.randn(
        *shape, *mean.shape[:-1], total, generator=generator, dtype=mean.dtype, device=mean.device
    )
    like, neighbors = mean[..., None], 0 if iterations else neighbors
    matrix = Regularized(covariance, like, _JITTER_SHARE * tol, neighbors, preconditioner, memory_limit)

    def draw(rows: Tensor) -> Tensor:
        columns = rows.mT.contiguous()
        if iterations:
            start = random_columns(columns.new_empty(size, 1), 1)
            weights = textbook.textbook_weights(method, matrix.padded, columns, iterations, sweeps, start)
            return matrix.matvec(weights).mT
        if method == "gradient_scan" and columns.numel():
            directions = gradient_directions(matrix.padded, like.to(matrix.dtype))
            return matrix.draw(root, columns[..., : size + directions.shape[-1], :], directions).value.mT
        return matrix.draw(root, columns[..., :size, :]).value.mT

    draws = mean + by_rows(draw, noise.to(matrix.dtype), mean.shape[:-1]).to(mean.dtype)
    event = tuple(getattr(distribution, "event_shape", (size,)))
    if getattr(distribution, "_interleaved", True):
        return draws.unflatten(-1, event)
    return draws.unflatten(-1, event[::-1]).mT


def _moments(distribution: Any) -> tuple[Any, Tensor]:
    if isinstance(distribution, torch.distributions.MultivariateNormal):
        lazy = hasattr(distribution, "lazy_covariance_matrix")
        covariance = distribution.lazy_covariance_matrix if lazy else distribution.covariance_matrix  # type: ignore[attr-defined]
        covariance = evaluated(covariance)
        return covariance, distribution.loc.to(covariance.dtype).expand(*distribution.batch_shape, -1)
    if not hasattr(distribution, "to_dense") or not distribution.dtype.is_floating_point:
        raise TypeError(
            "distribution must be a MultivariateNormal, or its covariance as a floating-point tensor or a "
            f"LinearOperator, got {type(distribution).__name__}; root_matmul takes a function"
        )
    if len(distribution.shape) < 2 or not distribution.shape[-1]:
        raise ValueError(
            f"a covariance must have shape (..., n, n) with n > 0; got {tuple(distribution.shape)}"
        )
    distribution = evaluated(distribution)
    return distribution, torch.zeros(
        distribution.shape[:-1], dtype=distribution.dtype, device=distribution.device
    )


def _require_resolved(tol: float, dtype: torch.dtype) -> None:
    floor = 8 * torch.finfo(dtype).eps
    if tol < floor:
        raise ToleranceError(
            f"rounding to {dtype} alone leaves an error of {floor:.1g}; raise tol, or use float64"
        )
