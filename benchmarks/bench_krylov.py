"""One path of a Matérn 3/2 with ℓ = 0.1 on uniform points of the unit square, in float64. Set-up is included."""

import warnings
from collections.abc import Iterator

import gpytorch
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time, in_new_process, peak_memory


def _job(count: int, device: torch.device) -> tuple[gpytorch.kernels.Kernel, torch.Tensor]:
    torch.set_default_dtype(torch.float64)
    kernel = gpytorch.kernels.MaternKernel(nu=1.5).to(device)
    kernel.lengthscale = 0.1
    return kernel, torch.rand(count, 2, device=device)


def _ours(
    kernel: gpytorch.kernels.Kernel, points: torch.Tensor, repeats: int, method: str = "lanczos"
) -> tuple[float, float]:
    errors = []

    def draw() -> None:
        field = rf.RandomField(kernel, points, method=method)
        field.sample().values()
        errors.append(field.report.error)

    return best_time(draw, repeats), errors[-1]


def bench_ciq(device: torch.device) -> Iterator[Row]:
    kernel, points = _job(4000, device)

    @torch.no_grad()
    def peer() -> None:
        with gpytorch.settings.ciq_samples(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gpytorch.distributions.MultivariateNormal(points.new_zeros(len(points)), kernel(points)).sample()

    theirs = best_time(peer, 2)
    for method in ("lanczos", "chebyshev", "cg", "gradient_scan"):
        ours = _ours(kernel, points, 3, method)
        target = "10x" if method == "lanczos" else ""
        yield Row(
            f'"{method}", 4,000 points, with set-up',
            *ours,
            "GPyTorch, ciq_samples",
            theirs,
            "not stated",
            target,
        )


def bench_dense(device: torch.device) -> Iterator[Row]:
    kernel, points = _job(20_000, device)

    @torch.no_grad()
    def peer() -> None:
        matrix = points.new_empty(len(points), len(points))
        for rows, block in zip(points.split(100), matrix.split(100), strict=True):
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


def _large(device: torch.device) -> tuple[float, float, int]:
    torch.manual_seed(0)
    seconds, error = _ours(*_job(100_000, device), 1)
    return seconds, error, peak_memory()


def bench_large(device: torch.device) -> Iterator[Row]:
    seconds, error, peak = in_new_process(_large, device)
    job = f'"lanczos", 100,000 points, with set-up: peak host memory {peak / 1e9:.2f} GB'
    yield Row(job, seconds, error, target="under 2 GB")
