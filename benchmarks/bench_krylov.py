"""One path of a Matérn 3/2 with ℓ = 0.1 on uniform points of the unit square, in float64. Set-up is included.

Our error is the largest in 16 columns of the paths' covariance, against the kernel's own; so is GPyTorch's.
"""

import copy
import warnings
from collections.abc import Iterator

import gpytorch
import torch
from linear_operator.utils import contour_integral_quad

import torchrf as rf
from benchmarks.harness import Row, best_time, in_new_process, peak_memory


def _job(count: int, device: torch.device) -> tuple[gpytorch.kernels.Kernel, torch.Tensor]:
    torch.set_default_dtype(torch.float64)
    kernel = gpytorch.kernels.MaternKernel(nu=1.5).to(device)
    kernel.lengthscale = 0.1
    return kernel, torch.rand(count, 2, device=device)


def _units(points: torch.Tensor) -> torch.Tensor:
    return torch.eye(16, len(points), device=points.device)


@torch.no_grad()
def _error(rows: torch.Tensor, kernel: gpytorch.kernels.Kernel, points: torch.Tensor) -> float:
    return float((rows - kernel(points[: len(rows)], points).to_dense()).abs().max())


def _ours(
    kernel: gpytorch.kernels.Kernel, points: torch.Tensor, repeats: int, method: str = "lanczos"
) -> tuple[float, float]:
    seconds = best_time(lambda: rf.RandomField(kernel, points, method=method).sample().values(), repeats)
    kernel = copy.deepcopy(kernel).requires_grad_(False)
    # With values A z, a row of the covariance is A (Aᵀ e), and Aᵀ e is a gradient.
    field = rf.RandomField(kernel, points, method=method)
    z = points.new_zeros(16, field.num_coefficients, requires_grad=True)
    (adjoint,) = torch.autograd.grad(field.path(z).values(), z, _units(points))
    return seconds, _error(field.path(adjoint).values(), kernel, points)


@torch.no_grad()
def _ciq_error(kernel: gpytorch.kernels.Kernel, points: torch.Tensor) -> float:
    """The root that `ciq_samples` applies is symmetric, so twice gives the covariance."""
    rows, matrix = _units(points), kernel(points).evaluate_kernel()
    nodes = gpytorch.settings.num_contour_quadrature.value()
    for _ in range(2):
        solves, weights, _, _ = contour_integral_quad(matrix, rows.T, num_contour_quadrature=nodes)
        rows = (solves * weights).sum(0).T
    return _error(rows, kernel, points)


def bench_ciq(device: torch.device) -> Iterator[Row]:
    kernel, points = _job(4000, device)

    @torch.no_grad()
    def peer() -> None:
        with gpytorch.settings.ciq_samples(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gpytorch.distributions.MultivariateNormal(points.new_zeros(len(points)), kernel(points)).sample()

    theirs = best_time(peer, 2), _ciq_error(kernel, points)
    for method in ("lanczos", "chebyshev", "cg", "gradient_scan"):
        ours = _ours(kernel, points, 5, method)
        target = "15x" if method == "lanczos" else ""
        yield Row(
            f'"{method}", 4,000 points, with set-up',
            *ours,
            "GPyTorch, ciq_samples",
            *theirs,
            target,
        )


def bench_dense(device: torch.device) -> Iterator[Row]:
    kernel, points = _job(20_000, device)

    @torch.no_grad()
    def peer() -> None:
        matrix = points.new_empty(len(points), len(points))
        # Small blocks suit a CPU's cache, and would leave a GPU idle.
        size = 100 if points.is_cpu else 2000
        for rows, block in zip(points.split(size), matrix.split(size), strict=True):
            block.copy_(kernel(rows, points).to_dense())
        torch.linalg.cholesky(matrix) @ torch.randn_like(points[:, 0])

    ours = _ours(kernel, points, 2)
    yield Row(
        '"lanczos", 20,000 points, with set-up',
        *ours,
        "dense matrix and Cholesky",
        best_time(peer, 1),
        "rounding",
        "5x",
    )


def _large(device: torch.device) -> tuple[float, float, str]:
    torch.manual_seed(0)
    kernel, points = _job(100_000, device)
    rf.RandomField(kernel, points, method="lanczos").sample().values()
    # Measuring the error takes more memory than the job.
    peak = peak_memory()
    return *_ours(kernel, points, 1), peak


def bench_large(device: torch.device) -> Iterator[Row]:
    seconds, error, peak = in_new_process(_large, device)
    job = f'"lanczos", 100,000 points, with set-up: peak memory {peak}'
    yield Row(job, seconds, error, target="under 2 GB")
