"""Spectral densities of products: of radial covariances, and of a periodic one with an envelope."""

import math

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf._core.memory import chunks
from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance, per_axis
from torchrf.covariance.families import GaussianProfile
from torchrf.covariance.pairs import product, total
from torchrf.covariance.radial import Radial, common_length
from torchrf.covariance.separable import Cosine, Periodic
from torchrf.special.hankel import hankel_transform

_DEFAULT_HARMONICS = 64


def radial_product_density(parts: list[Covariance], omega: Tensor) -> Tensor:
    """S (*batch, n) at ω (..., n, d), for a product of RBF covariances or of isotropic ones."""
    radials = [part for part in parts if isinstance(part, Radial)]
    if parts and len(radials) == len(parts):
        if all(isinstance(part.profile, GaussianProfile) for part in radials):
            precision = total([part.lengthscale**-2 for part in radials])
            return Radial(GaussianProfile(), precision**-0.5)._density(omega)
        if all(part.is_isotropic for part in radials):
            return _by_quadrature(radials, omega)
    raise ValueError(
        "kernel has no spectral density that can be computed: the factors of a product must be isotropic, "
        "periodic, all RBF, or on separate axes"
    )


def _by_quadrature(radials: list[Radial], omega: Tensor) -> Tensor:
    """The Hankel transform of a product of isotropic covariances."""
    length, dim = common_length(radials).to(precise_dtype(omega.device)), omega.shape[-1]

    def profile(s: Tensor) -> Tensor:
        return product([part.slopes(s, length[..., 0], 0)[0] for part in radials])

    density = hankel_transform(profile, omega.square().sum(-1) * length**2, dim)
    return (density * length**dim).clamp(min=0.0).to(omega.dtype)


def modulated_density(periodic: Periodic | Cosine, envelope: Covariance, omega: Tensor, axes: int) -> Tensor:
    """The envelope's density, repeated at the periodic factor's spectral lines along the first `axes` axes."""
    if axes == 0:
        return envelope._density(omega)
    axis, count = axes - 1, 1
    if isinstance(periodic, Periodic):
        known = readable(periodic.lengthscale)
        count = (
            12 + math.ceil(9 / math.sqrt(periodic.lengthscale.detach().min()))
            if known
            else _DEFAULT_HARMONICS
        )
    period = per_axis(periodic.period, axis) * (2 if isinstance(periodic, Cosine) else 1)
    steps = torch.arange(-count, count + 1, dtype=omega.dtype, device=omega.device)
    samples = periodic._factor(steps * period / len(steps), axis, 0)[0]
    weights = matmul(samples, (steps.outer(steps) * (2 * math.pi / len(steps))).cos()) / len(steps)
    along = torch.arange(omega.shape[-1], device=omega.device) == axis
    shifts = (2 * math.pi * steps / period).unsqueeze(-1) * along
    parts = []
    for rows in chunks(omega.shape[-2], len(steps), omega.device):
        shifted = (omega[..., rows, None, :] - shifts).flatten(-3, -2)
        lines = modulated_density(periodic, envelope, shifted, axis)
        parts.append((lines.unflatten(-1, (lines.shape[-1] // len(steps), len(steps))) * weights).sum(-1))
    return torch.cat(parts, -1).clamp(min=0.0)
