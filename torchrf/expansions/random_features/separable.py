"""Drawing the frequencies of GPyTorch's periodic, cosine and spectral mixture kernels, axis by axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.covariance import Cosine, Periodic, SpectralMixture
from torchrf.expansions.base import Accuracy
from torchrf.expansions.random_features.sources import FrequencySource, SpectralFactor, picked, uniform
from torchrf.io import stored


@stored("frequencies/separable", tensors="probabilities=chances", numbers="dim harmonics")
class SeparableFrequencies(FrequencySource):
    """Each axis picks one of a few spectral lines or peaks, with chances that are fixed by the plan."""

    def __init__(self, factors: Sequence[SpectralFactor]) -> None:
        self.dim, self.harmonics = factors[0].matrix.shape[0], 0
        for shape, _ in factors:
            if isinstance(shape, Periodic):
                self.harmonics = max(self.harmonics, 12 + math.ceil(9 / math.sqrt(shape.lengthscale.min())))
        shares = torch.stack([self._masses(factor) for factor in factors])
        shares = (shares / shares.sum(-1, keepdim=True)).mean(0)
        # The root reaches further out, for derivatives and for parameters that move.
        chances = shares + 0.1 * shares.sqrt() / shares.sqrt().sum(-1, keepdim=True)
        self.chances = chances / chances.sum(-1, keepdim=True)

    def noise(
        self, shape: tuple[int, ...], lines: int, stratified: bool, generator: torch.Generator | None
    ) -> Tensor:
        """For features of shape `(..., n)`, three uniform numbers per axis: `(..., n, k, 3)`."""
        return uniform((*shape, self.dim, 3), self.chances, generator)

    def frequencies(self, factor: SpectralFactor, noise: Tensor, frozen: bool) -> tuple[Tensor, Tensor]:
        shape, log_ratios = factor.shape, (self._masses(factor) / self.chances).log()
        columns, log_weights = [], []
        for axis in range(self.dim):
            choice, sign, spread = noise[..., axis, :].unbind(-1)
            line = torch.searchsorted(self.chances[axis].cumsum(0)[:-1], choice.contiguous())
            if isinstance(shape, SpectralMixture):
                normal = torch.special.ndtri(spread.clamp(min=1e-17))
                cycles = picked(shape.means[..., axis], line) + picked(shape.scales[..., axis], line) * normal
            else:
                assert isinstance(shape, Periodic | Cosine)
                period = shape.period[..., min(axis, shape.period.shape[-1] - 1), None]
                cycles = (line if isinstance(shape, Periodic) else 0.5) / period
            columns.append(2 * math.pi * torch.where(sign < 0.5, cycles, -cycles))
            log_weights.append(picked(log_ratios[..., axis, :], line))
        return torch.stack(columns, -1) @ factor.matrix, torch.stack(log_weights).sum(0)

    def accuracy(self, factor: SpectralFactor) -> Accuracy:
        """The harmonics fall faster than geometrically, so the last stands for all that are left out."""
        if not self.harmonics:
            return Accuracy(0.0, False)
        return Accuracy(self.harmonics * float(self._masses(factor)[:, -1].sum()), False)

    def _masses(self, factor: SpectralFactor) -> Tensor:
        """The variance of each line on each axis, `(*batch, k, lines)`."""
        shape, matrix = factor
        if isinstance(shape, SpectralMixture):
            masses = shape.weights[..., None, :]
        elif isinstance(shape, Periodic):
            count = 2 * self.harmonics + 1
            steps = torch.arange(count, dtype=matrix.dtype, device=matrix.device)
            samples = (((2 * math.pi / count * steps).cos() - 1) / shape.lengthscale[..., None]).exp()
            masses = torch.fft.rfft(samples, norm="forward").real * (1 + (steps[: self.harmonics + 1] > 0))
        else:
            masses = matrix.new_ones(1, 1)
        return masses.clamp(min=1e-30).expand(*masses.shape[:-2], self.dim, -1)
