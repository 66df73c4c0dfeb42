"""The powers of a Matérn kernel whose lengthscale varies from call to call, as in inference."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf.covariance import Covariance, MaternProfile, Radial
from torchrf.covariance.composite import unscaled
from torchrf.expansions.lattice.mixture import Mixture, Nodes
from torchrf.expansions.lattice.split import SplitSpectrum
from torchrf.io import stored

# Past this many numbers, reading the table costs more than the small operations that it saves.
LARGEST_TABLE = 2**20
# Wider Gaussians than the range needs, so that the error grows slowly beyond it.
SPARE_NODES = 6


@stored("spectrum/tabulated_matern", tensors="logits slopes tables", numbers="shapes")
class TabulatedMatern:
    """Gaussians of fixed variances v, so that their powers are a table and only their weights follow ℓ.

    The trapezoidal rule in ln v is as good at any offset, and its weights are v^ν exp(−ν v/ℓ²), normalised.
    """

    def __init__(self, nu: float, logs: Tensor, narrowest: float, split: SplitSpectrum) -> None:
        self.logits, self.slopes = nu * logs, -nu * logs.exp()
        # Left of the first node the masses fall geometrically.
        self.logits[0] -= math.log(-math.expm1(-nu * float(logs[1] - logs[0])))
        precisions = (-logs.clamp(min=narrowest)).exp()[:, None, None].expand(-1, 1, split.dim)
        powers = split.powers(Mixture(torch.ones_like(logs)[:, None], precisions))
        self.shapes = [tuple(power.shape[1:]) for power in powers]
        self.tables = [power.flatten(1) for power in powers]

    @classmethod
    def of(cls, members: Sequence[Covariance], nodes: Sequence[Nodes], split: SplitSpectrum) -> Self | None:
        """The table that serves all members, if they are one Matérn kernel with one lengthscale each."""
        bases = [unscaled(member)[0] for member in members]
        radial = [base for base in bases if isinstance(base, Radial) and base.lengthscale.numel() == 1]
        orders = [base.profile.nu for base in radial if type(base.profile) is MaternProfile]
        if len(orders) < len(members) or isinstance(orders[0], Tensor):
            return None
        (logs, first), shifts = nodes[0], [2 * math.log(float(base.lengthscale)) for base in radial]
        step = float(logs[1] - logs[0])
        count = len(logs) + math.ceil((max(shifts) - min(shifts)) / step) + SPARE_NODES
        sizes = [split.sizes[start : start + split.dim] for start in range(0, len(split.sizes), split.dim)]
        if count * sum(map(math.prod, sizes)) > LARGEST_TABLE:
            return None
        fixed = logs[0] + min(shifts) + step * torch.arange(count, dtype=logs.dtype, device=logs.device)
        return cls(orders[0], fixed, float(logs[first]) + max(shifts) if first else -math.inf, split)

    def powers(self, covariance: Covariance) -> list[Tensor]:
        """One power tensor for each part."""
        base, variance = unscaled(covariance)
        assert isinstance(base, Radial)
        weights = torch.addcdiv(self.logits, self.slopes, base.lengthscale.square()).softmax(-1)
        if isinstance(variance, Tensor):
            weights = weights * variance.unsqueeze(-1)
        return [
            (weights @ table).unflatten(-1, shape)
            for table, shape in zip(self.tables, self.shapes, strict=True)
        ]
