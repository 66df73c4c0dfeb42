"""Kernels as mixtures of Gaussians: K(τ) = Σⱼ wⱼ exp(−½ τᵀQⱼτ), with precision matrices Q.

With G ~ Gamma(a, rate a), the Matérn kernel of order a is E exp(−r²/2G) and the rational quadratic of shape a is
E exp(−G r²/2). The trapezoidal rule in x = ln G converges exponentially for both. In a product of mixtures the
weights multiply and the precisions add, so every kernel whose normal form has only such factors is a mixture.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.special import gammaln, loggamma
from torch import Tensor

from torchrf.covariance import (
    Covariance,
    GaussianProfile,
    Mapped,
    MaternProfile,
    Radial,
    RationalProfile,
    Scaled,
)
from torchrf.covariance.normal_form import Factor, Term, factors, terms
from torchrf.covariance.pairs import Form, Pairs
from torchrf.domains import Domain
from torchrf.io import stored

# A matrix counts as singular from this condition number on.
SINGULAR = 1e6


@stored("covariance/gaussian_mixture", tensors="weights precisions")
class GaussianMixture(Covariance):
    """Weights `(*batch, J)`, and precision matrices `(*batch, J, d, d)` or just their diagonals `(*batch, J, 1, d)`."""

    _event_dims: ClassVar = {"weights": 1, "precisions": 3}

    def __init__(self, weights: Tensor, precisions: Tensor) -> None:
        self.weights, self.precisions = weights, precisions

    @property
    def is_diagonal(self) -> bool:
        return self.precisions.shape[-2] == 1

    def conditional_precisions(self) -> Tensor:
        """Qₐₐ, `(*batch, J, d)`: the variance of each Gaussian's frequencies along each axis."""
        return self.precisions.squeeze(-2) if self.is_diagonal else self.precisions.diagonal(0, -2, -1)

    def marginal_precisions(self) -> Tensor:
        """1/(Q⁻¹)ₐₐ, `(*batch, J, d)`: one over the square of each Gaussian's extent along each axis."""
        if self.is_diagonal:
            return self.precisions.squeeze(-2)
        return 1 / torch.linalg.inv_ex(self.precisions)[0].diagonal(0, -2, -1)

    def blurred(self, widths: Tensor) -> "GaussianMixture":
        """The convolution with a normal density that has these standard deviations along the axes."""
        widening = self.precisions * widths**2
        if self.is_diagonal:
            shrinking = (-0.5 * widening.log1p().sum((-2, -1))).exp()
            return GaussianMixture(self.weights * shrinking, self.precisions / (1 + widening))
        widening = widening + torch.diag(torch.ones_like(widths))
        precisions = torch.linalg.solve_ex(widening, self.precisions)[0]
        return GaussianMixture(self.weights * torch.linalg.det(widening).rsqrt(), precisions)

    def _values(self, pairs: Pairs) -> Tensor:
        return self._stacked().values(pairs).sum(0)

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        return [stack.sum(0) for stack in self._stacked().forms(pairs, forms)]

    def _stacked(self) -> Covariance:
        """The Gaussians as a batch, along a new first axis."""
        weights, precisions = self.weights.movedim(-1, 0), self.precisions.movedim(-3, 0)
        if self.is_diagonal:
            lengthscales = precisions.squeeze(-2).clamp(min=1e-200).rsqrt()
            return Scaled(Radial(GaussianProfile(), lengthscales), weights)
        root = torch.linalg.cholesky_ex(precisions, upper=True)[0]
        return Scaled(Mapped(Radial(GaussianProfile(), root.new_ones(1)), root), weights)


@stored("spectrum/mixture_nodes", tensors="logs", numbers="first")
class Quadrature(NamedTuple):
    """Evenly spaced values of ln G. Those before `first` are too extreme to tell apart, and join that one."""

    logs: Tensor
    first: int


def is_gaussian_mixture(covariance: Covariance, domain: Domain) -> bool:
    """Whether this is a mixture of Gaussians that a lattice on the domain can hold.

    Its factors are Matérn, RBF or rational quadratic kernels. If any is rotated, every term must decay in every
    direction, and the domain must not be periodic.
    """
    found = terms(covariance)
    known = (MaternProfile, GaussianProfile, RationalProfile)
    bases = [factor.base for term in found for factor in term.factors]
    if not all(isinstance(base, Radial) and type(base.profile) in known for base in bases):
        return False
    if not all(term.factors for term in found):
        return False
    periodic = domain.periodic
    return is_axis_aligned(covariance) or (not periodic and all(decays(term, domain) for term in found))


def is_axis_aligned(covariance: Covariance) -> bool:
    """Whether no factor is rotated, so that a mixture's precisions are diagonal."""
    return all(factor.is_axis_aligned for factor in factors(covariance))


def decays(term: Term, domain: Domain) -> bool:
    """Whether some factor of an unbatched term sees each direction."""
    matrix = torch.cat([_scaled_matrix(factor, domain.dim) for factor in term.factors])
    matrix = torch.nn.functional.normalize(matrix, dim=1, eps=1e-300)
    return int(torch.linalg.matrix_rank(matrix, rtol=1 / SINGULAR)) == domain.dim


def as_mixture(covariance: Covariance, rules: Sequence[Quadrature], dim: int) -> GaussianMixture:
    """The mixture by given rules, one for each factor; differentiable in the kernel's parameters."""
    found, batch = terms(covariance), covariance.batch_shape
    diagonal = all(factor.is_axis_aligned for term in found for factor in term.factors)
    all_weights, all_precisions = [], []
    for term in found:
        parts = [_factor_mixture(factor, rules[factor.position], dim, diagonal) for factor in term.factors]
        weights, precisions = parts[0]
        for more_weights, more_precisions in parts[1:]:
            weights = (weights.unsqueeze(-1) * more_weights.unsqueeze(-2)).flatten(-2)
            precisions = (precisions.unsqueeze(-3) + more_precisions.unsqueeze(-4)).flatten(-4, -3)
        if isinstance(term.variance, Tensor):
            weights = weights * term.variance.unsqueeze(-1)
        all_weights.append(weights.expand(*batch, -1))
        all_precisions.append(precisions.expand(*batch, -1, -1, dim))
    if len(found) == 1:
        return GaussianMixture(all_weights[0], all_precisions[0])
    return GaussianMixture(torch.cat(all_weights, -1), torch.cat(all_precisions, -3))


def count_gaussians(covariance: Covariance, rules: Sequence[Quadrature]) -> int:
    """J, without making the mixture."""
    counts = [len(logs) - first for logs, first in rules]
    return sum(math.prod(counts[factor.position] for factor in term.factors) for term in terms(covariance))


def choose_quadrature(
    members: Sequence[Covariance],
    dim: int,
    scales: tuple[float, float],
    error: float,
    moments: tuple[float, float],
    step: float,
) -> list[Quadrature]:
    """For each factor, a rule that serves every member.

    Args:
        scales: Gaussians much narrower than the first are white noise; much wider than the second, constants.
        error: The relative error allowed.
        moments: The lowest and highest power of a Gaussian's variance whose mean must be right as well:
            −k for derivatives of order k, d/2 for a wrapped kernel.
        step: The largest step in ln G.
    """
    return [
        _factor_rule(same, dim, scales, error, moments, step)
        for same in zip(*map(factors, members), strict=True)
    ]


def _factor_rule(
    same: Sequence[Factor],
    dim: int,
    scales: tuple[float, float],
    error: float,
    moments: tuple[float, float],
    step: float,
) -> Quadrature:
    like = _radial(same[0]).lengthscale
    if _gamma_shape(same[0]) is None:
        return Quadrature(like.new_zeros(1), 0)
    shapes = [float(_gamma_shape(factor)) for factor in same]  # type: ignore[arg-type]
    rates = torch.linalg.svdvals(torch.stack([_scaled_matrix(factor, dim) for factor in same]))
    if isinstance(_radial(same[0]).profile, MaternProfile):
        merged = 2 * math.log(scales[0] / 8 * float(rates[rates > 0].min()))
    else:
        merged = math.log(error) - 2 * math.log(scales[1] * float(rates.max()))
        moments = (-moments[1], -moments[0])
    # The rule's error is the density's Fourier transform at 2π/step.
    peak = max(shapes) + moments[1]
    while loggamma(peak + 2j * math.pi / step).real - gammaln(peak) > math.log(error / 4):
        step *= 0.9
    logs = np.arange(math.floor(-150 / step), math.ceil(8 / step)) * step
    wanted = np.zeros(len(logs), dtype=bool)
    for shape in {min(shapes), max(shapes)}:
        for power in (0, *moments):
            density = (shape + power) * logs - shape * np.exp(logs)
            wanted |= density > density[logs >= min(merged, -1)].max() + math.log(error)
    logs = logs[np.argmax(wanted) : len(logs) - np.argmax(wanted[::-1])]
    logs = logs[logs > min(merged, math.log(error)) - 2 * step]
    first = int(np.clip(np.searchsorted(logs, merged) - 1, 0, len(logs) - 2))
    return Quadrature(like.new_tensor(logs), first)


def _factor_mixture(factor: Factor, rule: Quadrature, dim: int, diagonal: bool) -> tuple[Tensor, Tensor]:
    """One factor's weights and precisions, which may lack axes along which they are constant."""
    radial, shape, (logs, first) = _radial(factor), _gamma_shape(factor), rule
    if diagonal and not factor.maps:
        unit = (radial.lengthscale**-2)[..., None, None, :]
    else:
        matrix = _scaled_matrix(factor, dim).unsqueeze(-3)
        unit = matrix.square().sum(-2, keepdim=True) if diagonal else matrix.mT @ matrix
    if shape is None:
        return torch.ones_like(logs), unit
    shape = shape[..., None] if isinstance(shape, Tensor) else shape
    mass = torch.softmax(shape * (logs - logs.exp()), -1)
    # Left of the first node the masses fall geometrically.
    beyond = mass[..., :1] / torch.expm1(shape * (logs[1] - logs[0]))
    merged = mass[..., : first + 1].sum(-1, keepdim=True) + beyond
    weights = torch.cat([merged, mass[..., first + 1 :]], -1) / (1 + beyond)
    gamma = logs[first:, None, None].exp()
    return weights, unit / gamma if isinstance(radial.profile, MaternProfile) else unit * gamma


def _radial(factor: Factor) -> Radial:
    assert isinstance(factor.base, Radial)
    return factor.base


def _scaled_matrix(factor: Factor, dim: int) -> Tensor:
    """What turns a lag into one in lengthscales, `(*batch, k, d)`."""
    lengthscale = _radial(factor).lengthscale
    identity = torch.eye(dim, dtype=lengthscale.dtype, device=lengthscale.device)
    return factor.matrix(identity) / lengthscale.unsqueeze(-1)


def _gamma_shape(factor: Factor) -> float | Tensor | None:
    profile = _radial(factor).profile
    if isinstance(profile, MaternProfile):
        return profile.nu
    return profile.alpha if isinstance(profile, RationalProfile) else None
