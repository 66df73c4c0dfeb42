"""The likelihood of the data, or of a subset that stands for them."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.solvers.dense import DenseSystem
from torchrf.conditioning.solvers.problem import Partition, Problem
from torchrf.conditioning.solvers.solver import Solver
from torchrf.conditioning.solvers.system import Contrasts
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.outputs import differentiates

# From a prior covariance to the log-likelihood, differentiable in it and in the present noise and mean.
Likelihood = Callable[[Covariance], Tensor]

_CLUSTER = 8
_MEDIAN_OF_CHI_SQUARE = 0.455


class DenseLikelihood:
    """The exact, restricted log-likelihood of about `size` observations, or of all, summed over data sets."""

    def __init__(self, kriging: Kriging, size: int | None = None) -> None:
        self.kriging, self.all_observed = kriging, kriging.observed()
        self.solver = Solver("dense", 1e-8, kriging.solver.memory_limit, kriging.drift.resolution)
        self.index = representative_subset(kriging, len(self.all_observed) if size is None else size)
        self.observed = self.all_observed.take(self.all_observed.by_part(self.index))
        if kriging.outputs and self.observed.is_pointwise and not differentiates(kriging.frozen()):
            # One block for all outputs spares most of the overhead.
            self.observed = FunctionalList([self.observed.merged()])
        self.design = kriging.design(self.all_observed)[self.index].detach()
        self.partition: Partition | None = None

    def __call__(self, covariance: Covariance) -> Tensor:
        problem, data = self._problem(covariance), self.data()
        self.partition = self.partition or self.solver.contrasts(problem).partition
        if self.solver.dense_fits(problem):
            value = _without_jitter(Contrasts(problem, self.partition), data)
            if value is not None:
                return value
        return self.solver.dense_system(problem).log_likelihood(data).sum()

    def innovations(self, covariance: Covariance) -> tuple[Tensor, Tensor, float]:
        """Each contrast given those before it: (y − μ)/σ, ln σ, and a weight of 1."""
        system = self.solver.dense_system(self._problem(covariance))
        residuals = by_rows(system.left_half, system.contrasts.of(self.data()), system.contrasts.batch_shape)
        return residuals, system.factor.diagonal(dim1=-2, dim2=-1).log(), 1.0

    def data(self) -> Tensor:
        """The observations' values less the prior mean, `(..., n)`."""
        return self.kriging.data(self.all_observed)[..., self.index]

    @torch.no_grad()
    def variance_ratio(self, covariance: Covariance, differences: bool) -> float:
        """Roughly, the factor by which the data, or their differences, vary more than this covariance says."""
        problem = self._problem(covariance, noisy=False)
        # Without noise a repeated point counts once, which may leave a covariate's coefficient undetermined.
        noise = problem.noise + (self.kriging.drift.covariates is not None)
        contrasts = Contrasts(
            problem, self.solver.contrasts(dataclasses.replace(problem, noise=noise)).partition
        )
        values, gram = contrasts.of(self.data()), contrasts.gram()
        if differences:
            values, gram = values.diff(), gram.diff().diff(dim=-2)
        ratios = values.square() / gram.diagonal(dim1=-2, dim2=-1)
        ratios = ratios[(ratios > 0) & ratios.isfinite()]
        return float(ratios.median()) / _MEDIAN_OF_CHI_SQUARE if len(ratios) else math.nan

    def _problem(self, covariance: Covariance, noisy: bool = True) -> Problem:
        noise = self.kriging.noise()[self.index]
        return Problem(covariance, self.observed, noise if noisy else torch.zeros_like(noise), self.design)


def _without_jitter(contrasts: Contrasts, data: Tensor) -> Tensor | None:
    """The log-likelihood at about half the solver's cost, if the noise is far above the matrix's rounding.

    Its derivative by the matrix A is (ααᵀ − A⁻¹)/2 for each data set, where α is A⁻¹ times the contrasts.
    """
    if not bool((contrasts.noise > 1e4 * torch.finfo(data.dtype).eps * contrasts.magnitude()).all()):
        return None
    matrix = contrasts.gram()
    factor, failed = torch.linalg.cholesky_ex(matrix.detach())
    if bool(failed.any()):
        return None
    system = DenseSystem(contrasts, factor, jitter=0.0, condition=math.nan)
    value = system.log_likelihood(data).sum()
    if not matrix.requires_grad:
        return value
    with torch.no_grad():
        solved = system.solve_contrasts(data)
        weights = solved.reshape(-1, *solved.shape[1 - factor.dim() :]).movedim(0, -1)
        slope = (weights @ weights.mT).sub_(torch.cholesky_inverse(factor), alpha=weights.shape[-1]).div_(2)
    return value + (slope * (matrix - matrix.detach())).sum()


def representative_subset(kriging: Kriging, size: int) -> Tensor:
    """About `size` observation numbers, rising, that hold some of every observation and determine the drift.

    Half are spread at random, to show long ranges; the rest are clusters of neighbours, to show short ones and noise.
    """
    observed = kriging.observed()
    if size >= len(observed):
        return torch.arange(len(observed), device=kriging.device)
    generator = np.random.default_rng(0)
    chosen = [kriging.solver.contrasts(kriging.problem()).partition.anchors.cpu().numpy()]
    start = 0
    for part in observed.parts:
        count = max(2 * _CLUSTER, size * len(part) // len(observed))
        index = np.arange(len(part))
        if count < len(part):
            points = part.points.detach().cpu().numpy()
            points = (points - points[0]) / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
            spread = generator.permutation(len(part))[: count // 2]
            # A slight shake settles ties between neighbours, which rounding would settle by the units.
            centres = points[spread[: len(spread) // _CLUSTER]]
            centres = centres + 1e-6 * generator.standard_normal(centres.shape)
            index = np.append(spread, scipy.spatial.KDTree(points).query(centres, _CLUSTER + 1)[1])
        chosen.append(start + index)
        start += len(part)
    return torch.as_tensor(np.unique(np.concatenate(chosen)), device=kriging.device)
