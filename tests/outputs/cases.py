"""Kernels with several outputs, and dense algebra on them that shares no code with torchrf's."""

import torch
from gpytorch import kernels as gk

import torchrf as rf


def multitask(base, count=3, rank=1, **kwargs):
    """Correlated outputs whose variances span 10⁸."""
    kernel, spread = gk.MultitaskKernel(base, count, rank=rank, **kwargs), torch.logspace(-2, 2, count)
    tasks = kernel.task_covar_module
    tasks.covar_factor.data *= spread[:, None]
    tasks.var = tasks.var.detach() * spread**2
    return kernel


KERNELS = {
    "multitask": lambda: multitask(rf.MaternKernel(2.5, 0.4)),
    "rank-0": lambda: multitask(gk.RBFKernel(), 2, rank=0),
    "lcm": lambda: rf.scaled(
        gk.LCMKernel([rf.MaternKernel(1.5, 0.5), rf.RBFKernel(0.3)], 2, rank=[1, 2]), 1e6
    ),
    "with-trend": lambda: multitask(rf.MaternKernel(2.5, 0.4), 2) + multitask(gk.LinearKernel(), 2),
    "divergence-free": lambda: rf.DivergenceFreeKernel(rf.MaternKernel(2.5, [0.5, 0.8]), 2),
    "helmholtz": lambda: (
        rf.scaled(rf.CurlFreeKernel(rf.RBFKernel(0.3), 2), 0.1)
        + rf.DivergenceFreeKernel(rf.RBFKernel(0.5), 2)
    ),
}


def dense(kernel, x, y=None):
    with torch.no_grad():
        return kernel(x, y).to_dense()


def relative_error(matrix, wanted, outputs):
    """The largest error of any entry, relative to the largest standard deviations of its two outputs."""
    spread = wanted.diagonal().view(-1, outputs).amax(0).sqrt().repeat(len(wanted) // outputs)
    return float(((matrix.detach() - wanted) / spread / spread[:, None]).abs().max())


def draw_data(kernel, count, dim=2, share=0.01):
    """Points, values `(n, t)` and the noise of each output."""
    x = torch.rand(count, dim)
    matrix = dense(kernel, x)
    noise = share * matrix.diagonal()[: len(matrix) // count]
    root = torch.linalg.cholesky(matrix + noise.repeat(count).diag())
    return x, (root @ torch.randn(len(matrix))).view(count, -1), noise


def cokrige(gram, cross, prior, y, design=None, targets=None):
    """The mean and the covariance of universal kriging, by the textbook's formulae."""
    unit = gram.diagonal().rsqrt()
    precision = unit[:, None] * torch.linalg.inv(unit[:, None] * gram * unit) * unit
    weights = cross @ precision
    mean, covariance = weights @ y, prior - weights @ cross.mT
    if design is None:
        return mean, covariance
    spread, missed = torch.linalg.inv(design.mT @ precision @ design), targets - weights @ design
    return mean + missed @ spread @ design.mT @ precision @ y, covariance + missed @ spread @ missed.mT
