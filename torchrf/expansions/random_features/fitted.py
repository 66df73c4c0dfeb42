"""Frequencies for an isotropic kernel that is known only by its values.

Its profile is fitted, with weights that are not negative, by Gaussians (for a cusp at zero and a long tail) and by
spherical shells of frequencies (for all else). The fit is then measured at lags in random directions.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchrf.covariance.opaque import Opaque
from torchrf.expansions import budget
from torchrf.expansions.accuracy import compare_at_lags
from torchrf.expansions.base import Accuracy
from torchrf.expansions.random_features.radial import Scales
from torchrf.expansions.random_features.sources import (
    FrequencySource,
    SpectralFactor,
    lengthscales,
    picked,
    uniform,
    unit_vectors,
)
from torchrf.io import stored
from torchrf.operators import Functionals

SHELLS = 300


@stored(
    "frequencies/fitted",
    objects="scales",
    tensors="lags planned rates is_shell masses response probabilities=chances",
    numbers="dim",
)
class FittedFrequencies(FrequencySource):
    """A mixture of Gaussians and shells, whose weights follow the kernel's values to first order."""

    def __init__(self, factors: Sequence[SpectralFactor], scales: Scales) -> None:
        matrix = factors[-1].matrix
        self.dim, self.scales = matrix.shape[0], scales
        span = 1.3 * max(float((factor.matrix * scales.extent).norm()) for factor in factors) or 1.0
        near = min(span, 1.0)
        lags = np.concatenate([np.geomspace(1e-5 * near, span, 200), np.linspace(0, span, 3 * SHELLS)])
        self.lags = matrix.new_tensor(np.sort(lags))
        self.planned = _profile(factors[-1], self.lags)
        gaussians, shells = np.geomspace(0.01 / span, 1e6 / near, 80), np.arange(1, SHELLS + 1) * 1.5 / span
        self.rates = matrix.new_tensor(np.concatenate([[0], gaussians, shells]))
        self.is_shell = torch.arange(len(self.rates), device=matrix.device) > len(gaussians)

        # Small lags count relative to the variance of their increments.
        emphasis = 1 / (10 * (1 - self.planned / self.planned[0])).clamp(1e-5, 1)
        emphasis[0] = 1e6
        design = self._atoms(self.lags) * emphasis[:, None]
        target = self.planned * emphasis
        solution = optimize.nnls(design.cpu().numpy(), target.cpu().numpy(), maxiter=100 * SHELLS)[0]
        used = torch.as_tensor(solution > 0, device=matrix.device)
        self.rates, self.is_shell = self.rates[used], self.is_shell[used]
        self.masses = matrix.new_tensor(solution)[used]
        # Small weights move least, so that they stay positive.
        root = self.masses.sqrt()
        inverse = torch.linalg.pinv(design[:, used] * root, atol=1e-3 * float(root.norm()))
        self.response = root[:, None] * inverse * emphasis
        self.chances = self.masses / self.masses.sum() + 0.5 * root / root.sum() + 0.2 / len(root)
        self.chances /= self.chances.sum()

    def noise(
        self, shape: tuple[int, ...], lines: int, stratified: bool, generator: torch.Generator | None
    ) -> Tensor:
        """For features of shape `(..., n)`, a quantile, the length of a normal vector, and a unit vector."""
        quantiles = uniform(shape, self.lags, generator)
        steps = torch.arange(shape[-1], device=self.lags.device)
        quantiles = (steps + quantiles) / shape[-1] if stratified else quantiles
        normal = torch.special.ndtri(uniform((*shape, self.dim), self.lags, generator).clamp(min=1e-17))
        directions = unit_vectors((*shape[:-1], lines, self.dim), self.lags, generator)[..., steps % lines, :]
        return torch.cat([quantiles[..., None], normal.norm(dim=-1)[..., None], directions], -1)

    def frequencies(self, factor: SpectralFactor, noise: Tensor, frozen: bool) -> tuple[Tensor, Tensor]:
        atom = torch.searchsorted(self.chances.cumsum(0)[:-1], noise[..., 0].contiguous())
        radius = self.rates[atom] * torch.where(self.is_shell[atom], 1.0, noise[..., 1])
        weights = picked(self._masses(factor) / self.chances, atom)
        return radius[..., None] * (noise[..., 2:] @ factor.matrix), weights.log()

    def accuracy(self, factor: SpectralFactor) -> Accuracy:
        """The misfit at lags within the domain, and at a Grid's spacing. Derivatives are not promised."""
        shape, scales = factor.shape, self.scales
        assert isinstance(shape, Opaque)
        generator, dim = torch.Generator().manual_seed(0), len(scales.extent)
        lags = (2 * uniform((3000, dim), self.lags, generator) - 1) * scales.extent
        lags[:1500] *= 1e-5 ** uniform((1500, 1), lags, generator)
        steps = torch.diag(scales.extent if scales.spacing is None else scales.spacing)
        lags = torch.cat([0 * steps[:1], steps, lags]) @ factor.matrix.T
        wanted = shape(0 * lags[:1], lags * lengthscales(shape))[0]
        drawn = self._atoms(lags.norm(dim=1)) @ self._masses(factor)
        beside = [] if scales.spacing is None else range(1, dim + 1)
        accuracy = compare_at_lags(drawn, wanted, 0, beside, budget.SMALLEST_INCREMENT[torch.float64])
        return Accuracy(math.inf, False) if scales.derivatives else accuracy

    def _masses(self, factor: SpectralFactor) -> Tensor:
        return (self.masses + (_profile(factor, self.lags) - self.planned) @ self.response.T).clamp(min=1e-30)

    def _atoms(self, lags: Tensor) -> Tensor:
        """The covariance of each Gaussian and shell at each distance, `(lags, atoms)`."""
        squares = (lags[:, None] * self.rates).square()
        atoms = (-squares / 2).exp()
        shells = special.hyp0f1(self.dim / 2, -squares[:, self.is_shell].cpu().numpy() / 4)
        atoms[:, self.is_shell] = atoms.new_tensor(shells)
        return atoms


def _profile(factor: SpectralFactor, lags: Tensor) -> Tensor:
    """The kernel `(*batch, n)` at that many lengthscales along its first axis."""
    shape, dim = factor.shape, factor.matrix.shape[-2]
    assert isinstance(shape, Opaque)
    if shape.function.batched:
        rows = [_profile(SpectralFactor(member, factor.matrix), lags) for member in shape.members()]
        return torch.stack(rows).reshape(*shape.batch_shape, -1)
    points = torch.nn.functional.pad(lengthscales(shape)[..., None, :1] * lags[:, None], (0, dim - 1))
    return shape(Functionals(torch.zeros_like(points[..., :1, :])), Functionals(points))[..., 0, :]
