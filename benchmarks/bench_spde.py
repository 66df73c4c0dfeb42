"""Ye's stochastic heat equation (his section 7.3) beside the paper's loop, one path at a time in NumPy."""

import math
from collections.abc import Iterator

import gpytorch
import numpy as np
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time

PATHS, STEPS, END, THETA = 10_000, 600, 0.1, 2.6
# The loop's time is proportional to the number of paths, so only some are timed.
TIMED_PATHS = 1000
NODES = np.linspace(0, 1, 20)
INNER = NODES[1:-1]
START = math.sqrt(2) * sum(np.sin(n * np.pi * INNER) for n in (1, 2, 3))


def noise_matrix(low, high):
    """Σ 2 sin(nπx) sin(nπy) / (nπ)⁴, from the lower and the higher of x and y."""
    return low * (1 - high) * (2 * high - high**2 - low**2) / 6


class Noise(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return noise_matrix(torch.minimum(x1, x2.mT), torch.maximum(x1, x2.mT))


def error(mean, deviation) -> float:
    """The larger relative RMSE, of the mean and the standard deviation at the end, against the exact series."""
    rate = (np.pi * np.arange(1, 400)) ** 2
    modes = math.sqrt(2) * np.sin(np.sqrt(rate) * INNER[:, None])
    exact = (
        modes[:, :3] @ np.exp(-rate[:3] * END),
        np.sqrt(modes**2 @ (-np.expm1(-2 * rate * END) / (2 * rate**3))),
    )
    found = (torch.as_tensor(values).detach().cpu().numpy() for values in (mean, deviation))
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, exact, strict=True))


def paper_loop() -> tuple[float, float]:
    """The seconds that algorithm A3 takes for all paths, its matrices made beforehand, and the error of those run."""
    r, dt = THETA * np.abs(NODES[:, None] - NODES), END / STEPS
    kernel = (15 + 15 * r + 6 * r**2 + r**3) * np.exp(-r)
    curvature = THETA**2 * (r**3 - 3 * r - 3) * np.exp(-r)
    update = (np.eye(20) + dt * np.linalg.solve(kernel, curvature).T)[1:-1, 1:-1].copy()
    root = np.linalg.cholesky(
        dt * noise_matrix(np.minimum.outer(INNER, INNER), np.maximum.outer(INNER, INNER))
    )
    generator, paths = np.random.default_rng(0), np.empty((TIMED_PATHS, STEPS + 1, 18))

    def loop() -> None:
        for path in paths:
            path[0] = u = START
            for step in range(1, STEPS + 1):
                path[step] = u = update @ u + root @ generator.standard_normal(18)

    seconds = best_time(loop, 1) * PATHS / TIMED_PATHS
    return seconds, error(paths[:, -1].mean(0), paths[:, -1].std(0))


def bench_heat(device: torch.device) -> Iterator[Row]:
    torch.set_default_dtype(torch.float64)
    x, start = torch.tensor(INNER, device=device), torch.tensor(START, device=device)
    times, results = torch.linspace(0, END, STEPS + 1, device=device), {}
    peer = (
        f"the paper's loop in NumPy, set-up left out (timed on {TIMED_PATHS:,} paths, scaled)",
        *paper_loop(),
    )

    def solve(scheme: str) -> rf.spde.Evolution:
        kernel = rf.MaternKernel(nu=3.5, lengthscale=math.sqrt(7) / THETA).to(device)
        return rf.spde.parabolic(
            kernel, -rf.Laplacian(), x, [0, 1], start, times, noise=Noise(), scheme=scheme
        )

    def moments(scheme: str) -> None:
        u = solve(scheme)
        results["moments"] = u.mean(x)[-1], u.variance(x)[-1].sqrt()

    def paths(scheme: str) -> None:
        final = solve(scheme).sample((PATHS,))(x)[:, -1]
        results["paths"] = final.mean(0), final.std(0)

    for scheme in ("exponential", "euler"):
        seconds = best_time(lambda scheme=scheme: moments(scheme), 20)
        job = f"heat equation, exact mean and variance at {STEPS} steps, {scheme}, set-up included"
        yield Row(job, seconds, error(*results["moments"]), *peer, "1000x")
        seconds = best_time(lambda scheme=scheme: paths(scheme), 2)
        job = f"heat equation, {PATHS:,} paths of {STEPS} steps, {scheme}, set-up and evaluation included"
        yield Row(job, seconds, error(*results["paths"]), *peer, "10x")
