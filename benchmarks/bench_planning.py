"""How long `"auto"` plans for requests that no one method suits, and how long a refusal takes. No path is drawn."""

import gpytorch
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time, has_float64


def periodic(period):
    return gpytorch.kernels.PeriodicKernel().initialize(period_length=period)


def ard(dim, shortest):
    return {"lengthscale": torch.linspace(shortest, 2.0, dim), "ard_num_dims": dim}


def cube(dim, device):
    return rf.Box([0] * dim, 1, device=device)


def trend(device):
    kernel = gpytorch.kernels.LinearKernel() + rf.MaternKernel(2.5, 0.1)
    return rf.RandomField(kernel.to(device), rf.Grid((256, 256), device=device))


def year(device):
    kernel = rf.RBFKernel(2000) + periodic(24) * rf.RBFKernel(500) + periodic(168) + rf.MaternKernel(1.5, 6)
    return rf.RandomField(kernel.to(device), rf.Grid(8760, 0, 8759, device=device))


def posterior(kernel, dim, device):
    x = torch.rand(20, dim, dtype=torch.float64 if has_float64(device) else torch.float32, device=device)
    data = rf.Observation(x, x.sum(1).sin(), noise=1e-4)
    return rf.condition(kernel.to(device), data).field(cube(dim, device))


def rough(dim, shortest, device):
    return rf.RandomField(rf.MaternKernel(1.5, **ard(dim, shortest)).to(device), cube(dim, device), tol=1e-2)


JOBS = {
    "linear plus Matérn 5/2 on 256² nodes": trend,
    "two RBFs, two periods and a Matérn 3/2 on a year of hours": year,
    "posterior of 20 data in 6-D, ARD Matérn 5/2": lambda d: posterior(
        rf.MaternKernel(2.5, **ard(6, 1.0)), 6, d
    ),
    "posterior of 20 data in 10-D, ARD RBF": lambda d: posterior(rf.RBFKernel(**ard(10, 0.8)), 10, d),
    "ARD Matérn 3/2 in 8-D, `tol=1e-2`": lambda device: rough(8, 1.5, device),
    "ARD Matérn 3/2 in 10-D, `tol=1e-2`": lambda device: rough(10, 0.5, device),
}


def bench_auto(device):
    for name, job in JOBS.items():
        seconds, report = best_time(lambda job=job: job(device)), job(device).report
        yield Row(f"{name}: `{report.method}`", seconds, report.error, target="under 2 s")


def bench_refusal(device):
    def refused():
        kernel = gpytorch.kernels.LinearKernel() * rf.MaternKernel(0.5, 0.1)
        try:
            rf.RandomField(kernel.to(device), cube(2, device))
        except rf.ToleranceError:
            return
        raise AssertionError("this request was meant to be out of reach")

    yield Row("linear times Matérn 1/2 on the square", best_time(refused), "refused", target="under 5 s")
