"""Conditional fields from many data, beside our own fit of those data. Set-up is included."""

import time

import torch

import torchrf as rf
from benchmarks.harness import Row


def bench_fields(device):
    torch.set_default_dtype(torch.float64)
    grid, x = rf.Grid((512, 512), device=device), torch.rand(100_000, 2, device=device)
    with torch.no_grad():
        truth = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), grid).sample()
        y = truth(x) + 0.1 * torch.randn(len(x), device=device)

    start = time.perf_counter()
    post = rf.fit(rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.5), 5.0), rf.Observation(x, y), drift=0)
    fitted = time.perf_counter()
    with torch.no_grad():
        field = post.field(grid)
        paths = field.sample((16,)).values().cpu()
        seconds = time.perf_counter() - fitted
        # The truth is one more draw from the posterior, so this is 1 if the paths have the right spread.
        spread = (truth.values().cpu() - paths.mean(0)).square().mean() / (paths.var(0).mean() * 17 / 16)

    job = "16 conditional fields on 512² nodes, 100,000 data, Matérn 3/2, set-up included"
    error = f"{field.report.error:.1e}; squared error over variance {spread:.2f}"
    yield Row(job, seconds, error, "our own fit of those data", fitted - start, "", "1x")
