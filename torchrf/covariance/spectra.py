"""The spectral density of a product of covariances."""

import math

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf._core.memory import chunks
from torchrf.covariance.base import Covariance, per_axis
from torchrf.covariance.composite import Product, Selected, unscaled
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.linear import Constant
from torchrf.covariance.pairs import product
from torchrf.covariance.radial import Radial
from torchrf.covariance.separable import Cosine, Periodic
from torchrf.covariance.smooth import GaussianProfile
from torchrf.special.hankel import hankel_transform

_DEFAULT_HARMONICS = 64


def product_density(covariance: Product, omega: Tensor) -> Tensor:
    """S (*batch, n) at ω (..., n, d)."""
    parts: list[Covariance] = []
    scale = omega.new_ones(())
    for part, variance in map(unscaled, covariance.parts):
        scale = scale * variance * (part.variance if isinstance(part, Constant) else 1)
        parts += [] if isinstance(part, Constant) else part.parts if isinstance(part, Product) else [part]
    return scale.unsqueeze(-1) * _unscaled_density(parts, omega)


def _unscaled_density(parts: list[Covariance], omega: Tensor) -> Tensor:
    dim = omega.shape[-1]
    if len(parts) == 1:
        return parts[0]._density(omega)
    selected = [part for part in parts if isinstance(part, Selected)]
    if len(selected) == len(parts) and sorted(axis for part in selected for axis in part.dims) == [
        *range(dim)
    ]:
        return product([part.base._density(part.select(omega)) for part in selected])
    for part in parts:
        if isinstance(part, Periodic | Cosine):
            return _modulated(part, Product([other for other in parts if other is not part]), omega, dim)
    bells = [part for part in parts if isinstance(part, Radial) and isinstance(part.profile, GaussianProfile)]
    if parts and len(bells) == len(parts):
        return Radial(GaussianProfile(), sum(bell.lengthscale**-2 for bell in bells) ** -0.5)._density(omega)
    radial = as_radial(Product(parts)) if parts else None
    if radial is None:
        raise ValueError(
            "kernel has no spectral density that can be computed: the factors of a product must be isotropic, "
            "periodic, all RBF, or on separate axes"
        )
    length = radial.lengthscale.to(precise_dtype(omega.device))
    density = hankel_transform(lambda s: radial.profile(s)[0], omega.square().sum(-1) * length**2, dim)
    return (density * length**dim).clamp(min=0.0).to(omega.dtype)


def _modulated(wave: Periodic | Cosine, envelope: Covariance, omega: Tensor, axes: int) -> Tensor:
    """The envelope's density, repeated at the wave's spectral lines along the first `axes` axes."""
    if axes == 0:
        return envelope._density(omega)
    axis, count = axes - 1, 1
    if isinstance(wave, Periodic):
        known = readable(wave.lengthscale)
        count = (
            12 + math.ceil(9 / math.sqrt(wave.lengthscale.detach().min())) if known else _DEFAULT_HARMONICS
        )
    period = per_axis(wave.period, axis) * (2 if isinstance(wave, Cosine) else 1)
    steps = torch.arange(-count, count + 1, dtype=omega.dtype, device=omega.device)
    samples = wave._factor(steps * period / len(steps), axis, 0)[0]
    weights = samples @ (steps.outer(steps) * (2 * math.pi / len(steps))).cos() / len(steps)
    along = torch.arange(omega.shape[-1], device=omega.device) == axis
    shifts = (2 * math.pi * steps / period).unsqueeze(-1) * along
    parts = []
    for rows in chunks(omega.shape[-2], len(steps), omega.device):
        shifted = (omega[..., rows, None, :] - shifts).flatten(-3, -2)
        lines = _modulated(wave, envelope, shifted, axis)
        parts.append((lines.unflatten(-1, (lines.shape[-1] // len(steps), len(steps))) * weights).sum(-1))
    return torch.cat(parts, -1).clamp(min=0.0)
