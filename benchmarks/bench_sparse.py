"""The sparse Newton basis, beside release 0.1.0, which is taken from this checkout's git history.

Each job runs in a process of its own. The error is the largest in some whole columns of the paths' covariance.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gpytorch
import torch

import torchrf as rf
from benchmarks.harness import Row, clock, peak_memory, running_on

ROOT = Path(__file__).parent.parent
RELEASE = "97517d00cef390676eb90bf5f2dbfb36d930043b"
# The seconds after which a job is stopped.
PATIENCE = 240


def lengthscale(x):
    return 0.05 + 0.1 * x[..., 0]


class Paciorek(gpytorch.kernels.Kernel):
    """The same non-stationary Matérn 3/2 in the plane, as a user of the release wrote it."""

    def forward(self, x1, x2, diag=False, **params):
        left, right = lengthscale(x1), lengthscale(x2)
        if not diag:
            left, right = left[..., :, None], right[..., None, :]
        mean = (left**2 + right**2) / 2
        distance = self.covar_dist(x1, x2, diag=diag) * (3 / mean).sqrt()
        return left * right / mean * (1 + distance) * (-distance).exp()


def non_stationary():
    if not hasattr(rf, "NonstationaryKernel"):
        return Paciorek()
    return rf.NonstationaryKernel(rf.MaternKernel(1.5, 1.0), lengthscale)


def matern(nu=1.5, length=0.1):
    return rf.MaternKernel(nu, length)


JOBS = {
    "20,000": lambda: (non_stationary(), torch.rand(20_000, 2), {}),
    "100,000": lambda: (non_stationary(), torch.rand(100_000, 2), {}),
    "10⁶": lambda: (non_stationary(), torch.rand(1_000_000, 2), {}),
    "256²": lambda: (non_stationary(), rf.Grid((256, 256)), {}),
    '`method="newton"` on the square': lambda: (matern(), rf.Box([0, 0], 1), {"method": "newton"}),
    "non-stationary, on the square": lambda: (non_stationary(), rf.Box([0, 0], 1), {}),
    "Laplace coefficients on 256² nodes": lambda: (
        matern(),
        rf.Grid((256, 256)),
        {"coefficients": "laplace"},
    ),
    "Matérn 1/2 at 100,000 points": lambda: (
        matern(0.5),
        torch.rand(100_000, 2),
        {"method": "sparse_newton"},
    ),
    "ℓ = 0.2 at 20,000 points in 3-D": lambda: (
        matern(1.5, 0.2),
        torch.rand(20_000, 3),
        {"method": "sparse_newton"},
    ),
}


def draw(name, paths, columns, device):
    """Plan and draw. The seconds, the peak memory, the error and the method."""
    torch.manual_seed(0)
    torch.set_default_device(device)
    rf.RandomField(matern(), torch.rand(50, 2)).sample().values()
    kernel, domain, options = JOBS[name]()
    start = clock()
    field = rf.RandomField(kernel, domain, **options)
    finite = hasattr(field.domain, "points")
    x = field.domain.points if finite else torch.rand(10_000, 2)

    def values(f):
        return f.values().flatten(1) if finite else f(x)

    values(field.sample((paths,)))
    seconds, memory = clock() - start, peak_memory()

    chosen = torch.randperm(len(x))[:columns]
    z = torch.zeros(columns, field.num_coefficients, requires_grad=True)
    (adjoint,) = torch.autograd.grad(values(field.path(z))[:, chosen].trace(), z)
    with torch.no_grad():
        exact = (
            matern(kernel.nu, kernel.lengthscale.item())
            if isinstance(kernel, rf.MaternKernel)
            else Paciorek()
        )
        wanted = exact.cpu().double()(x[chosen].cpu().double(), x.cpu().double()).to_dense()
        error = (values(field.path(adjoint)).cpu() - wanted).abs().max().item()
    return seconds, memory, error, field.report.method


@functools.cache
def run(name, paths, device, release=False):
    with tempfile.TemporaryDirectory() as folder:
        if release:
            archive = subprocess.check_output(["git", "archive", RELEASE, "torchrf"], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        arguments = json.dumps([name, paths, 2 if release else 24, str(device)])
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-m", "benchmarks.bench_sparse", arguments]
        try:
            return json.loads(subprocess.check_output(command, cwd=folder, env=environment, timeout=PATIENCE))
        except subprocess.TimeoutExpired:
            return PATIENCE, "unknown", "unknown", "stopped"


def bench_points(device):
    seconds, _, error, _ = run("100,000", 1, device)
    old, _, old_error, method = run("20,000", 1, device, release=True)
    job = "plan and draw at 100,000 points, non-stationary"
    yield Row(job, seconds, error, f"the release at 20,000 points, by `{method}`", old, old_error, "1x")


def bench_million(device):
    (few, little, few_error, _), (seconds, memory, error, _) = (run(n, 1, device) for n in ("100,000", "10⁶"))
    job = f"the same at 10⁶ points: {seconds / few:.1f} times the time; {memory}"
    peer = f"itself at 100,000: {little}"
    yield Row(job, seconds, error, peer, few, few_error, "13 times the time and memory; 4 GB")


def bench_grid(device):
    (seconds, _, error, _), (old, _, old_error, method) = (
        run("256²", 64, device, old) for old in (False, True)
    )
    job = "64 non-stationary fields on 256² nodes"
    peer = "the release, stopped unfinished" if method == "stopped" else f"the release, by `{method}`"
    yield Row(job, seconds, error, peer, old, old_error, "20x")


def bench_others(device):
    for name in list(JOBS)[4:]:
        seconds, _, error, _ = run(name, 8, device)
        yield Row(f"8 paths: {name}", seconds, error)


if __name__ == "__main__":
    *job, name = json.loads(sys.argv[1])
    with running_on(name) as device:
        print(json.dumps(draw(*job, device)))
