"""The search on many data: from the maxima on a subset, through samples of tiles, to a few passes over all."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrf.conditioning.fitting.information import MOST_PARAMETERS, information
from torchrf.conditioning.fitting.optimiser import (
    NEGLIGIBLE,
    Corrected,
    Minimum,
    Objective,
    minimise,
    scoring,
)
from torchrf.conditioning.fitting.search import Search, rivals
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.solvers.likelihood import Vecchia, can_grow
from torchrf.conditioning.solvers.likelihood_tiles import Tiles, coarse_to_fine, places_of, sample_of
from torchrf.covariance import Covariance

_FIRST_SAMPLE, _GROWTH = 1000, 12
# With a shortfall of this share of the signal's part, estimates were within 0.25 standard errors of the exact ones.
_SHORTFALL = 0.07
# A sample of m data misjudges a gain g so that about 20 g/m is left, which should be under 0.05.
_SAFE_GAIN = 1 / 400
# Neighbours are chosen anew once the kernel has stretched some distances by this much more than others.
_DISTORTION = 1.6


class SparseLikelihood:
    """The sparse, restricted log-likelihood, summed over data sets, on tiles that suit the kernel as it was.

    Attributes:
        is_sample: Whether its tiles are only some, which stand for all.
    """

    tiling: list[Tiles]

    def __init__(self, kriging: Kriging) -> None:
        problem = kriging.problem()
        problem.design = problem.design.detach()
        self.kriging, self.observed = kriging, problem.observed
        self.vecchia = Vecchia(problem, kriging.solver.contrasts(problem).partition)
        self.is_sample = False
        self._retile()

    def __len__(self) -> int:
        return len(self.vecchia.sites)

    def __call__(self, covariance: Covariance) -> Tensor:
        tiling = None if self.is_exact(covariance) else self.tiling
        return self.vecchia.log_likelihood(covariance, *self._inputs(), tiling).sum()

    def is_exact(self, covariance: Covariance | None = None) -> bool:
        """Whether a Kalman filter gives it, by default at the present values."""
        covariance = self.kriging.frozen() if covariance is None else covariance
        return not self.is_sample and self.vecchia.can_filter(covariance, self.kriging.noise())

    def innovations(self, covariance: Covariance) -> tuple[Tensor, Tensor, Tensor]:
        """Of an `informative` one: (y − μ)/σ and ln σ for each datum, and the data that it stands for."""
        tiling = self.tiling if self.is_sample else None
        found = [each for _, each in self.vecchia.by_member(covariance, *self._inputs(), tiling)]
        residuals, log_std = torch.stack([each.residuals for each in found]), [each.log_std for each in found]
        return residuals, torch.stack(log_std)[:, None], found[0].weights

    def sample(self, count: float) -> Self:
        """An estimate of this likelihood from about `count` data."""
        sample = copy.copy(self)
        sample.tiling, sample.is_sample = sample_of(self.tiling, count), True
        return sample

    def informative(self, count: float) -> Self:
        """What to take the Fisher information from. Tiles would miss some of what a filter sees."""
        return self if self.is_exact() else self.sample(count)

    def follow(self) -> bool:
        """Choose new neighbours if the kernel's directions have changed, and say whether they had."""
        with torch.no_grad():
            places = places_of(self.kriging.frozen(), self.vecchia.sites.points)
        near = np.concatenate(
            [tiles.table[:8, -tiles.size - 16 :].cpu().numpy().ravel() for tiles in self.tiling]
        )
        new, old = (
            np.linalg.norm(np.diff(each[near[near >= 0]], axis=0), axis=1) for each in (places, self.places)
        )
        ratios = new[old > 0] / old[old > 0]
        if not len(ratios) or np.quantile(ratios, 0.98) <= _DISTORTION * np.quantile(ratios, 0.02):
            return False
        self._retile()
        return True

    def widen(self) -> bool:
        """Take more neighbours while they are needed and cheap, and say whether the result is close to exact."""
        while not self.is_exact():
            error, signal = self.vecchia.shortfall(self.kriging.frozen(), self.kriging.noise(), self.tiling)
            if error <= max(_SHORTFALL * signal, 0.1):
                return True
            if not can_grow(self.tiling) or (wider := next(self.tilings, None)) is None:
                return False
            self.tiling = wider
        return True

    @torch.no_grad()
    def _retile(self) -> None:
        self.places = places_of(self.kriging.frozen(), self.vecchia.sites.points)
        self.tilings = coarse_to_fine(self.places, self.vecchia.sites.points)
        self.tiling = next(self.tilings)

    def _inputs(self) -> tuple[Tensor, Tensor]:
        return self.kriging.noise(), self.kriging.data(self.observed)


def refine_sparsely(
    search: Search, ends: list[Minimum], iterations: int
) -> tuple[SparseLikelihood, Minimum, bool]:
    """From the maxima of `Search.screen`: the likelihood, its maximum, and whether it is close to the exact one."""
    search.space.write(ends[0].point)
    whole, size = SparseLikelihood(search.kriging), _FIRST_SAMPLE * search.complexity
    # A sample's own maximum is off by about len/size, so there is no use in finding it precisely.
    objective, tol = search.objective(whole.sample(size)), NEGLIGIBLE * max(1, len(whole) / size)
    ends = [minimise(objective, start, iterations, tol) for start in rivals(ends, 3)]
    end = min(ends, key=lambda end: end.value)
    if not math.isfinite(end.value):
        end = minimise(objective, search.given, iterations, tol)
    if not math.isfinite(end.value):
        return whole, end, True
    for share in (_GROWTH**-2, _GROWTH**-1):
        if share * len(whole) > 3 * size:
            search.space.write(end.point)
            whole.follow()
            sample = search.objective(whole.sample(share * len(whole)))
            end = climb(search, sample, whole, end, iterations, 0.3 / share)
    for attempt in range(4):
        search.space.write(end.point)
        if not whole.follow() and attempt:
            break
        is_close = whole.widen()
        end = _finish(search, whole, end, iterations)
        if not math.isfinite(end.value):
            break
    return whole, end, is_close


def _finish(search: Search, whole: SparseLikelihood, end: Minimum, iterations: int) -> Minimum:
    """The maximum in as few passes as can be: a pass gives the gradient, and a sample the curvature around it.

    This is the variance-reduced step of Johnson and Zhang (2013), taken to the maximum of each corrected sample.
    """
    loss, size = search.objective(whole), len(whole) / _GROWTH
    if size > 3 * _FIRST_SAMPLE and len(end.point) <= MOST_PARAMETERS and not whole.is_exact():
        rough, best = search.objective(whole.sample(size)), loss.at(end.point)
        for _ in range(4 if math.isfinite(best.value) else 0):
            end = climb(search, Corrected(rough, best), whole, best, min(iterations, 8))
            length = np.abs((end.point - best.point) / search.space.steps(best.point)).max(initial=0)
            is_safe = best.value - end.value < _SAFE_GAIN * size and length < 0.3
            if is_safe and not (end.exhausted or end.stalled):
                return end
            if not (trial := loss.at(end.point)).value < best.value:
                break
            best = trial
        end = loss.known = best
    return climb(search, loss, whole, end, iterations)


def climb(
    search: Search,
    loss: Objective,
    sparse: SparseLikelihood,
    start: Minimum,
    iterations: int,
    tol: float = 5 * NEGLIGIBLE,
) -> Minimum:
    """The maximum near `start`, by Fisher scoring with the information of a sample of the sparse likelihood."""
    if not 0 < len(start.point) <= MOST_PARAMETERS:
        return minimise(loss, start.point, iterations, tol)

    def curvature(point: np.ndarray) -> np.ndarray:
        search.space.write(point)
        return information(search, sparse.informative(max(_FIRST_SAMPLE, len(sparse) / _GROWTH**2)), point)

    return scoring(loss, curvature, start.point, iterations, tol)
