"""The powers of an isotropic Matérn kernel in a handful of operations, for loops in which ℓ changes."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf.covariance import Covariance, MaternProfile, Radial
from torchrf.covariance.normal_form import scaled_base
from torchrf.expansions.lattice.mixture import GaussianMixture, Quadrature
from torchrf.expansions.lattice.mixture_powers import AlignedPowers, RotatedPowers, row_products
from torchrf.expansions.lattice.split import TINY
from torchrf.io import stored

# Past this many numbers, reading the table costs more than the small operations that it saves.
LARGEST_TABLE = 2**21
# The table has wider Gaussians than the range needs, so that the error grows slowly beyond it.
SPARE_NODES = 6


@stored("spectrum/tabulated_matern", tensors="logits slopes tables [leading?]", numbers="shapes")
class MaternTable:
    """A mixture of Gaussians of fixed variances v, whose spectra are tabulated. Only their weights follow ℓ.

    The trapezoidal rule in ln v is as good at any offset, and its weights are v^ν exp(−ν v/ℓ²), normalised.

    Attributes:
        tables: For each set of modes, the Gaussians' spectra along the last axis.
        leading: Their products over the other axes, with all sets side by side. Format version 1 has none, as its
            `tables` span all axes.
    """

    leading: Tensor | None = None

    def __init__(self, nu: float, logs: Tensor, narrowest: float, aligned: AlignedPowers) -> None:
        self.logits, self.slopes, dim = nu * logs, -nu * logs.exp(), aligned.dim
        # Left of the first node the masses fall geometrically.
        self.logits[0] -= math.log(-math.expm1(-nu * float(logs[1] - logs[0])))
        precisions = (-logs.clamp(min=narrowest)).exp()[:, None, None].expand(-1, 1, dim)
        precisions, masses = aligned.split(GaussianMixture(torch.ones_like(logs), precisions))
        spectra = aligned.spectra(precisions)
        parts = [spectra[start : start + dim] for start in range(0, len(spectra), dim)]
        self.shapes = [tuple(spectrum.shape[1] for spectrum in part) for part in parts]
        self.tables = [part[-1].contiguous() for part in parts]
        rows = [row_products(mass + TINY, part[:-1]) for mass, part in zip(masses, parts, strict=True)]
        self.leading = torch.cat(rows, 1).T.contiguous()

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
        sizes, dim = powers.sizes, powers.dim
        shapes = [sizes[start : start + dim] for start in range(0, len(sizes), dim)]
        if count * sum(math.prod(shape[:-1]) + shape[-1] for shape in shapes) > LARGEST_TABLE:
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
        rows = [weights.unsqueeze(-2)] * len(self.tables)
        if self.leading is not None:
            rows = list((rows[0] * self.leading).split([math.prod(shape[:-1]) for shape in self.shapes], -2))
        return [
            (own @ table).reshape(*weights.shape[:-1], *shape)
            for own, table, shape in zip(rows, self.tables, self.shapes, strict=True)
        ]
