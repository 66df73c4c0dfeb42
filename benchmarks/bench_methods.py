"""Every method on the same jobs, and the choice of `"auto"` against the fastest.

A job is to plan a field and draw 8 paths in float64: on the domain's points, or at 10,000 points of a continuous one.
"""

import contextlib
import signal

import gpytorch
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time


def rbf(lengthscale):
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = lengthscale
    return kernel


def matern(nu, lengthscale=0.1):
    return rf.MaternKernel(nu, lengthscale)


JOBS = {
    "Matérn 3/2 on 64² nodes": lambda: (matern(1.5), rf.Grid((64, 64))),
    "Matérn 3/2 at 2,000 points": lambda: (matern(1.5), torch.rand(2000, 2)),
    "RBF, ℓ = 0.2, on the square": lambda: (rbf(0.2), rf.Box([0, 0], 1)),
    "Matérn 3/2 on 512² nodes": lambda: (matern(1.5), rf.Grid((512, 512))),
    "Matérn 1/2 on 20² nodes": lambda: (matern(0.5), rf.Grid((20, 20))),
    "Matérn 1/2 on 32³ nodes": lambda: (matern(0.5), rf.Grid((32, 32, 32))),
    "Matérn 3/2 at 100 points": lambda: (matern(1.5), torch.rand(100, 2)),
    "Matérn 3/2 at 100,000 points": lambda: (matern(1.5), torch.rand(100_000, 2)),
    "Matérn 1/2 at 1,000 points": lambda: (matern(0.5), torch.rand(1000, 2)),
    "Matérn 1/2 at 6,000 points": lambda: (matern(0.5), torch.rand(6000, 2)),
    "Matérn 5/2 on an interval": lambda: (matern(2.5), rf.Box(0, 1)),
    "Matérn 5/2 on the square": lambda: (matern(2.5), rf.Box([0, 0], 1)),
    "Matérn 1/2 on the square": lambda: (matern(0.5), rf.Box([0, 0], 1)),
    "Matérn 5/2, ℓ = 0.5, in the ball": lambda: (matern(2.5, 0.5), rf.Ball([0, 0, 0], 1)),
    "RBF, ℓ = 1, at 5,000 points in 5-D": lambda: (rbf(1.0), torch.rand(5000, 5)),
    "Matérn 3/2, ℓ = 1, in the 8-D cube": lambda: (matern(1.5, 1.0), rf.Box([0] * 8, 1)),
    "Wendland on 128² nodes": lambda: (rf.WendlandKernel(1, 3, 0.2), rf.Grid((128, 128))),
    "Brownian sheet at 3,000 points": lambda: (rf.BrownianKernel(), torch.rand(3000, 2)),
    "linear times RBF on 128² nodes": lambda: (
        gpytorch.kernels.LinearKernel() * rbf(0.3),
        rf.Grid((128, 128)),
    ),
}
COMPARED = list(JOBS)[:3]


@contextlib.contextmanager
def time_limit(seconds):
    def give_up(_, frame):
        # Leaving SciPy's neighbour search while its threads still write would crash.
        if "threading" not in frame.f_code.co_filename:
            raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.05)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def set_up(name, device):
    torch.set_default_dtype(torch.float64)
    kernel, domain = JOBS[name]()
    return kernel.to(device), rf.domains.as_domain(domain).to(device=device)


@torch.no_grad()
def measure(kernel, domain, method, limit):
    """The seconds, the covariance's error at 100 points, and the field; None if the method refuses or is too slow."""
    x = None if isinstance(domain, rf.domains.FiniteDomain) else domain.interior(10_000)

    def job():
        field = rf.RandomField(kernel, domain, method=method)
        f = field.sample((8,))
        _ = f.values() if x is None else f(x)
        return field

    try:
        with time_limit(limit):
            field = job()
    except (ValueError, TimeoutError):
        return None
    seconds = best_time(job, 1)
    if seconds < 0.5:
        seconds = min(seconds, best_time(job, 4))
    probes = domain.probes(100)[:100]
    wanted = kernel(probes).to_dense()
    return seconds, float((field.covariance(probes) - wanted).abs().max() / wanted.max()), field


def bench_auto(device):
    # A first use imports modules, which must be neither timed nor interrupted.
    for method in rf.expansions.methods():
        measure(*set_up("Matérn 3/2 at 100 points", device), method, 60)
    for name in JOBS:
        kernel, domain = set_up(name, device)
        seconds, error, field = measure(kernel, domain, "auto", 120)
        found = {
            method: measure(kernel, domain, method, 2 * seconds + 0.1) for method in rf.expansions.methods()
        }
        found = {method: result[:2] for method, result in found.items() if result}
        best = min(found, key=found.get)
        # The two take further turns, which spreads the machine's noise over both.
        turns = [[measure(kernel, domain, method, 120)[0] for method in ("auto", best)] for _ in range(2)]
        seconds, fastest = map(min, zip((seconds, found[best][0]), *turns, strict=True))
        yield Row(
            f'{name}: "auto" takes `{field.report.method}`',
            seconds,
            error,
            f"the fastest, `{best}`",
            fastest,
            found[best][1],
            "0.5x or more",
        )


def bench_compared(device):
    for name in COMPARED:
        kernel, domain = set_up(name, device)
        auto = measure(kernel, domain, "auto", 120)
        for method in rf.expansions.methods():
            if found := measure(kernel, domain, method, 20):
                seconds, error, field = found
                job = f"{name}: `{method}`, {field.num_coefficients:,} coefficients"
                yield Row(
                    job,
                    seconds,
                    error if field.expansion.fixed_basis else "exact over draws",
                    '"auto"',
                    *auto[:2],
                )
