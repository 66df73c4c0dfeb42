"""From flags to a field."""

import argparse
import os
from collections.abc import Callable

import gpytorch
import torch
from gpytorch.kernels import Kernel

from torchrf import kernels
from torchrf.cli._arguments import KERNEL_FLAGS
from torchrf.data import LogNormal, TwoPhase
from torchrf.domains import Grid, LonLatGrid
from torchrf.field import RandomField


def _gpytorch(kind: type[Kernel]) -> Callable[..., Kernel]:
    def make(_: Grid, lengthscale: list[float], **values: float) -> Kernel:
        kernel = kind(ard_num_dims=len(lengthscale) if len(lengthscale) > 1 else None)
        return kernel.initialize(lengthscale=torch.tensor(lengthscale), **values)

    return make


def _ours(kind: Callable[..., Kernel], **fixed: float) -> Callable[..., Kernel]:
    return lambda _, **values: kind(**values, **fixed)


# Each value of `--kernel`: how to make it from the grid and its own flags.
KERNELS: dict[str, Callable[..., Kernel]] = {
    "matern": _ours(kernels.MaternKernel),
    "sphere-matern": _ours(kernels.SphereMaternKernel),
    "exponential": _ours(kernels.MaternKernel, nu=0.5),
    "rbf": _gpytorch(gpytorch.kernels.RBFKernel),
    "rq": _gpytorch(gpytorch.kernels.RQKernel),
    "wendland": _ours(kernels.WendlandKernel),
    "spherical": _ours(kernels.SphericalKernel),
    "brownian": _ours(kernels.BrownianKernel),
    "laplacian": kernels.ShiftedLaplacianKernel,
}
TRANSFORMS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "lognormal": LogNormal(),
    "two-phase": TwoPhase(),
}


def find_device(name: str) -> torch.device:
    """The device that `--device` names. Under torchrun, an accelerator without an index is the rank's own."""
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=device).cpu()
    except Exception:
        # Each kind of missing backend raises its own kind of error.
        raise ValueError(f"--device {name} is not available here; use --device cpu") from None
    return device


def make_grid(flags: argparse.Namespace, device: torch.device) -> Grid | LonLatGrid:
    """The grid that the flags describe."""
    if flags.lonlat is not None:
        return LonLatGrid(flags.lonlat, flags.radius, dtype=getattr(torch, flags.dtype), device=device)
    lower, upper = (ends[0] if len(ends) == 1 else ends for ends in (flags.lower, flags.upper))
    return Grid(flags.grid, lower, upper, flags.periodic, dtype=getattr(torch, flags.dtype), device=device)


def make_field(flags: argparse.Namespace, grid: Grid | LonLatGrid) -> RandomField:
    """The field that the flags describe, planned."""
    own = {name: getattr(flags, name) for name in KERNEL_FLAGS[flags.kernel]}
    before = torch.get_default_dtype()
    # Kernels hold their parameters in the default dtype.
    torch.set_default_dtype(grid.dtype)
    try:
        kernel = KERNELS[flags.kernel](grid, **own)
        kernel = kernel if flags.variance == 1 else kernels.scaled(kernel, flags.variance)
    finally:
        torch.set_default_dtype(before)
    settings = {
        "mean": flags.mean,
        "coefficients": flags.coefficients,
        "method": flags.method,
        "tol": flags.tol,
        "memory_limit": flags.memory_limit * 2**30,
        "progress": not flags.quiet,
    }
    for name, _ in flags.option:
        if name in (*settings, "kernel", "domain"):
            raise ValueError(f"--option {name} is not an option of a method; see torchrf sample --help")
    return RandomField(kernel.to(grid.device), grid, **settings, **dict(flags.option))
