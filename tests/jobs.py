"""Kernels and domains that the tests of several methods share."""

import copy
import functools

import torch
from gpytorch import kernels

import torchrf as rf


def planned_once(make):
    """Let `make` run once for each set of arguments, and give every caller a copy of the field."""
    fields = {}

    @functools.wraps(make)
    def copied(*args, **options):
        key = repr((args, options, torch.get_default_dtype()))
        if key not in fields:
            with torch.random.fork_rng():
                fields[key] = make(*args, **options)
        return copy.deepcopy(fields[key])

    return copied


def having(kernel, **values):
    for name, value in values.items():
        setattr(kernel, name, torch.as_tensor(value))
    return kernel


def rbf(lengthscale, **options):
    return having(kernels.RBFKernel(**options), lengthscale=lengthscale)


def spectral_mixture(dim):
    kernel = kernels.SpectralMixtureKernel(2, ard_num_dims=dim)
    means, scales = (
        torch.tensor(pair).reshape(2, 1, 1).expand(2, 1, dim) for pair in ([0.2, 0.7], [0.3, 0.2])
    )
    return having(kernel, mixture_weights=[0.7, 1.2], mixture_means=means, mixture_scales=scales)


def batched(dim):
    batch = torch.Size([2])
    base = having(kernels.MaternKernel(2.5, batch_shape=batch), lengthscale=[[[0.9]], [[1.7]]])
    return having(kernels.ScaleKernel(base, batch_shape=batch), outputscale=[0.3, 40.0])


KERNELS = {
    "matern": lambda dim: rf.scaled(rf.MaternKernel(nu=2.3, lengthscale=0.9), 2.5),
    "ard": lambda dim: rf.MaternKernel(nu=3.5, lengthscale=[0.7, 1.5, 2.0][:dim]),
    "rbf": lambda dim: rf.scaled(rbf(0.6), 0.04),
    "rq": lambda dim: having(kernels.RQKernel(), lengthscale=0.8, alpha=2.5),
    "sum": lambda dim: rf.scaled(rbf(2.0), 3.0) + having(kernels.MaternKernel(2.5), lengthscale=0.9),
    "product": lambda dim: rbf(1.5) * having(kernels.PeriodicKernel(), lengthscale=6.0, period_length=1.3),
    "periodic": lambda dim: having(kernels.PeriodicKernel(), lengthscale=5.0, period_length=1.3),
    "spectral_mixture": spectral_mixture,
    "active_dims": lambda dim: rf.MaternKernel(nu=1.5, lengthscale=0.8, active_dims=[dim - 1]),
    "tilted": lambda dim: rf.AnisotropicKernel(
        rf.MaternKernel(2.5), torch.eye(dim) + 0.4 * torch.ones(dim, dim).triu()
    ),
    "wendland": lambda dim: rf.WendlandKernel(2.3, 5.0, 2.5),
    "batch": batched,
    "linear": lambda dim: having(kernels.LinearKernel(), variance=0.7) + rf.scaled(rbf(1.0), 0.5),
    "trend": lambda dim: rf.scaled(kernels.LinearKernel() + rf.MaternKernel(nu=2.3, lengthscale=0.9), 2.5),
}


# Methods that serve one family of kernels. Each has a file of tests to itself, which checks the promise.
ONE_KERNEL_METHODS = {
    "basis": lambda domain: rf.ExpansionKernel(
        torch.nn.Sequential(torch.nn.Linear(domain.dim, 5), torch.nn.Tanh())
    ),
    "eigenfunctions": lambda domain: rf.ShiftedLaplacianKernel(domain, 3.0),
    "sum": lambda domain: KERNELS["trend"](domain.dim),
    "random_walk": lambda domain: rf.scaled(rf.BrownianKernel(), 2.0),
}


def scattered(count, dim, dtype):
    points = 1.5 * torch.rand(count, dim, dtype=dtype) - 0.5
    return torch.cat([points, points[:3]])


DOMAINS = {
    "interval": lambda dtype: rf.Box(-1, 2, dtype=dtype),
    "box": lambda dtype: rf.Box([0, -1], [1.5, 0], dtype=dtype),
    "ball": lambda dtype: rf.Ball([0.2, 0, 1], 0.3, dtype=dtype),
    "region": lambda dtype: rf.Region(rf.Box([0, 0], [1, 1], dtype=dtype), lambda x: x.sum(1) < 1.2),
    "line": lambda dtype: rf.Grid(37, 0, 3, dtype=dtype),
    "grid": lambda dtype: rf.Grid((13, 8), [0, -1], [1.5, 0], dtype=dtype),
    "cube": lambda dtype: rf.Grid((5, 4, 6), 0, 0.8, dtype=dtype),
    "torus": lambda dtype: rf.Grid((9, 12), 0, [3, 4], periodic=True, dtype=dtype),
    "sphere": lambda dtype: rf.Sphere(0.9, dtype=dtype),
    "lonlat": lambda dtype: rf.LonLatGrid((9, 14), 1.3, dtype=dtype),
    "points": lambda dtype: rf.PointSet(scattered(60, 2, dtype)),
}
