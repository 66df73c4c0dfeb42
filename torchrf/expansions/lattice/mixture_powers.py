"""The power that a mixture of Gaussians gives to each Fourier mode of a split.

Axis-aligned Gaussians have spectra that are products over the axes, so their sum is a matrix product. Rotated ones
are summed on a window of lags for the torus, and in closed form for the low modes. Lengths are in nodes.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance import Covariance, MaternProfile, Radial
from torchrf.covariance.normal_form import scaled_base
from torchrf.expansions.lattice.mixture import GaussianMixture, Quadrature
from torchrf.expansions.lattice.modes import FourierModes, Torus, half_window
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import TINY, axis_lengths, shares
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer

# Above this precision a Gaussian's spectrum is summed over six lags, below it over three aliases. Either then errs by
# about exp(−38), which is rounding.
NARROW_FORM = 1.5625
# Past this many numbers, reading the Matérn table costs more than the small operations that it saves.
LARGEST_TABLE = 2**20
# The table has wider Gaussians than the range needs, so that the error grows slowly beyond it.
SPARE_NODES = 6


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
        precisions = (mixture.precisions.squeeze(-2) * self.squared_spacing).clamp(min=TINY)
        masses = [mixture.weights]
        if len(self.sizes) > self.dim:
            masses = shares(mixture.weights, precisions, self.lengths, self.threshold)
        width = max(3 * sum(self.sizes), math.prod(self.sizes[: self.dim - 1])) // 4
        totals: list[Tensor] = []
        for rows in chunks(precisions.shape[-2], width, precisions.device):
            spectra = self._spectra(precisions[..., rows, :])
            sums = [
                _summed(share[..., rows], spectra[k * self.dim : (k + 1) * self.dim])
                for k, share in enumerate(masses)
            ]
            totals = [total + more for total, more in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def _spectra(self, precisions: Tensor) -> list[Tensor]:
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
    product = weights[..., None] + TINY * weights.sum(-1)[..., None, None]
    for spectrum in spectra[:-1]:
        product = (product[..., None] * spectrum[..., None, :]).flatten(-2)
    power = product.mT @ spectra[-1]
    return power.reshape(*power.shape[:-2], *(spectrum.shape[-1] for spectrum in spectra))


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
            masses = shares(
                mixture.weights, mixture.marginal_precisions(), axis_lengths(lattice), self.threshold
            )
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


@stored("spectrum/tabulated_matern", tensors="logits slopes tables", numbers="shapes")
class MaternTable:
    """For a lengthscale that varies, as in inference: Gaussians of fixed variances v, whose powers are a table.

    Only their weights follow ℓ, which takes a third off a gradient in Pyro.
    The trapezoidal rule in ln v is as good at any offset, and its weights are v^ν exp(−ν v/ℓ²), normalised.
    """

    def __init__(self, nu: float, logs: Tensor, narrowest: float, aligned: AlignedPowers) -> None:
        self.logits, self.slopes = nu * logs, -nu * logs.exp()
        # Left of the first node the masses fall geometrically.
        self.logits[0] -= math.log(-math.expm1(-nu * float(logs[1] - logs[0])))
        precisions = (-logs.clamp(min=narrowest)).exp()[:, None, None, None].expand(-1, 1, 1, aligned.dim)
        powers = aligned(GaussianMixture(torch.ones_like(logs)[:, None], precisions))
        self.shapes = [tuple(power.shape[1:]) for power in powers]
        self.tables = [power.flatten(1) for power in powers]

    @classmethod
    def of(
        cls, members: Sequence[Covariance], rules: Sequence[Quadrature], powers: AlignedPowers | RotatedPowers
    ) -> Self | None:
        """The table that serves all members, if they are one Matérn kernel with one lengthscale each."""
        found = [scaled_base(member, Radial) for member in members]
        radial = [base for base, _ in filter(None, found) if base.lengthscale.numel() == 1]
        orders = [base.profile.nu for base in radial if type(base.profile) is MaternProfile]
        if len(orders) < len(members) or isinstance(orders[0], Tensor) or isinstance(powers, RotatedPowers):
            return None
        (logs, first), shifts = rules[0], [2 * math.log(float(base.lengthscale)) for base in radial]
        step = float(logs[1] - logs[0])
        count = len(logs) + math.ceil((max(shifts) - min(shifts)) / step) + SPARE_NODES
        starts = range(0, len(powers.sizes), powers.dim)
        if (
            count * sum(math.prod(powers.sizes[start : start + powers.dim]) for start in starts)
            > LARGEST_TABLE
        ):
            return None
        fixed = logs[0] + min(shifts) + step * torch.arange(count, dtype=logs.dtype, device=logs.device)
        return cls(orders[0], fixed, float(logs[first]) + max(shifts) if first else -math.inf, powers)

    def powers(self, covariance: Covariance) -> list[Tensor]:
        """One power tensor for each set of modes."""
        found = scaled_base(covariance, Radial)
        assert found is not None
        base, variance = found
        weights = torch.addcdiv(self.logits, self.slopes, base.lengthscale.square()).softmax(-1)
        if isinstance(variance, Tensor):
            weights = weights * variance.unsqueeze(-1)
        return [
            (weights @ table).unflatten(-1, shape)
            for table, shape in zip(self.tables, self.shapes, strict=True)
        ]
