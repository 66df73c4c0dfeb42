"""The power that a mixture of Gaussians gives to each Fourier mode of a split.

Axis-aligned Gaussians have spectra that are products over the axes, so their sum is a matrix product. Rotated ones
are summed on a window of lags for the torus, and in closed form for the low modes. Lengths are in nodes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.expansions.lattice.mixture import GaussianMixture
from torchrf.expansions.lattice.modes import FourierModes, Torus, half_window
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import TINY, axis_lengths, shares
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer

# Above this precision a Gaussian's spectrum is summed over six lags, below it over three aliases. Either then errs by
# about exp(−38), which is rounding.
NARROW_FORM = 1.5625


@stored(
    "spectrum/split",
    tensors="lengths squared_spacing widths on_axis aliases lag_exponents cosines",
    numbers="threshold wrapped dim sizes",
)
class AlignedPowers:
    """From a mixture with diagonal precisions to one power tensor for each set of modes.

    Args:
        modes: A torus, low modes, or both in that order.
        threshold: The `wide_logit` at which a Gaussian is shared equally.
    """

    def __init__(self, lattice: Lattice, modes: Sequence[FourierModes], threshold: float) -> None:
        self.threshold, self.wrapped, self.dim = threshold, lattice.periodic, lattice.dim
        self.lengths = axis_lengths(lattice)
        self.squared_spacing = lattice.pieces.new_tensor(lattice.spacing) ** 2
        # The frequencies of every axis of every part stand in one row, so one pass serves them all.
        self.sizes = [len(theta) for part in modes for theta in part.angles]
        angles = torch.cat([theta.abs() for part in modes for theta in part.angles])
        self.widths = torch.cat([width for part in modes for width in part.widths])
        axes = angles.new_tensor([k % self.dim for k in range(len(self.sizes))])
        axes = axes.repeat_interleave(torch.tensor(self.sizes, device=angles.device))
        self.on_axis = (axes == torch.arange(self.dim, device=angles.device)[:, None]).to(angles.dtype)
        self.aliases = -0.5 * torch.stack([angles, 2 * math.pi - angles, 2 * math.pi + angles])[:, None] ** 2
        lags = torch.arange(1, 7, dtype=angles.dtype, device=angles.device)
        self.lag_exponents = -0.5 * lags**2
        self.cosines = (self.on_axis[:, None] * 2 * torch.cos(lags[:, None] * angles)).flatten(0, 1)

    def __call__(self, mixture: GaussianMixture) -> list[Tensor]:
        precisions, masses = self.split(mixture)
        width = max(3 * sum(self.sizes), math.prod(self.sizes[: self.dim - 1])) // 4
        totals: list[Tensor] = []
        for rows in chunks(precisions.shape[-2], width, precisions.device):
            spectra = self.spectra(precisions[..., rows, :])
            sums = [
                _summed(share[..., rows], spectra[k * self.dim : (k + 1) * self.dim])
                for k, share in enumerate(masses)
            ]
            totals = [total + more for total, more in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def split(self, mixture: GaussianMixture) -> tuple[Tensor, list[Tensor]]:
        """The precisions in nodes, and each part's share of the weights."""
        precisions = (mixture.precisions.squeeze(-2) * self.squared_spacing).clamp(min=TINY)
        if len(self.sizes) == self.dim:
            return precisions, [mixture.weights]
        return precisions, shares(mixture.weights, precisions, self.lengths, self.threshold)

    def spectra(self, precisions: Tensor) -> list[Tensor]:
        """For each axis of each part, the share of every Gaussian's variance at each frequency."""
        spread = (1 / precisions) @ self.on_axis
        aliases = (spread[..., None, :, :] * self.aliases).clamp(min=-80).exp()
        by_aliases = aliases.sum(-3) * (2 * math.pi * spread).sqrt()
        at_lags = (precisions[..., None] * self.lag_exponents).clamp(min=-80).exp()
        by_lags = 1 + at_lags.flatten(-2) @ self.cosines
        densities = torch.where(spread > 1 / NARROW_FORM, by_aliases, by_lags)
        spectra = (densities * self.widths).split(self.sizes, -1)
        return [row if self.wrapped else row / row.sum(-1, keepdim=True) for row in spectra]


def _summed(weights: Tensor, spectra: list[Tensor]) -> Tensor:
    """Σⱼ weights[j] ⊗ₐ spectra[a][j]."""
    floored = torch.add(weights, weights.detach().sum(-1, keepdim=True), alpha=TINY)
    power = row_products(floored, spectra[:-1]).mT @ spectra[-1]
    return power.reshape(*power.shape[:-2], *(spectrum.shape[-1] for spectrum in spectra))


def row_products(weights: Tensor, spectra: Sequence[Tensor]) -> Tensor:
    """Row j is weights[j] ⊗ₐ spectra[a][j], flattened."""
    product = weights[..., None]
    for spectrum in spectra:
        product = (product[..., None] * spectrum[..., None, :]).flatten(-2)
    return product


@stored("spectrum/rotated_split", objects="lattice modes", numbers="threshold")
class RotatedPowers:
    """As `AlignedPowers`, for full precision matrices."""

    def __init__(self, lattice: Lattice, modes: Sequence[FourierModes], threshold: float) -> None:
        self.lattice, self.modes, self.threshold = lattice, list(modes), threshold

    def __call__(self, mixture: GaussianMixture) -> list[Tensor]:
        lattice, masses = self.lattice, [mixture.weights]
        spacing = torch.stack([lattice.pieces.new_full((), step) for step in lattice.spacing])
        mixture = GaussianMixture(mixture.weights, mixture.precisions * spacing.outer(spacing))
        if len(self.modes) > 1:
            precisions = mixture.marginal_precisions()
            masses = shares(mixture.weights, precisions, axis_lengths(lattice), self.threshold)
        powers = []
        for part, mass in zip(self.modes, masses, strict=True):
            if isinstance(part, Torus):
                # At twice the padding a Gaussian has fallen to the fourth power of the error allowed there.
                sides = zip(part.shape, lattice.shape, strict=True)
                steps = half_window([min(2 * (size - n) + 8, size - 1) for size, n in sides], mass.device)
                table = _summed_gaussians(mass, mixture.precisions, [step.to(mass.dtype) for step in steps])
                powers.append(part.power(table, steps))
            else:
                inverses = torch.linalg.inv_ex(mixture.precisions)[0]
                powers.append(_summed_gaussians(mass, inverses, part.angles, outer(part.widths).flatten()))
        return powers


def _summed_gaussians(
    weights: Tensor, forms: Tensor, axes: Sequence[Tensor], widths: Tensor | None = None
) -> Tensor:
    """Σⱼ wⱼ exp(−½ xᵀ formⱼ x) on a tensor product of axes; given widths, each term is scaled to integrate to wⱼ."""
    x = torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1)
    products, total = -0.5 * (x[:, None] * x).flatten(0, 1), x.new_zeros(())
    for rows in chunks(weights.shape[-1], x.shape[1], x.device):
        gaussians = (forms[..., rows, :, :].flatten(-2) @ products).clamp(min=-80).exp()
        if widths is not None:
            gaussians = gaussians * widths / (gaussians @ widths)[..., None]
        total = total + (weights[..., None, rows] @ gaussians).squeeze(-2)
    return total.unflatten(-1, [len(axis) for axis in axes])
