"""The search for the highest likelihood from many starts.

Guesses are ranked on a subset of the data, and the best are optimised there. The best maxima pass through ever
larger subsets to the whole, so many starts cost a large fit little, and it begins near its end.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrf._core.devices import to_precise
from torchrf.conditioning.fitting.guesses import KernelGuesses, complexity_of, guess_mean, whiten_mean
from torchrf.conditioning.fitting.likelihood import DenseLikelihood, Likelihood, representative_subset
from torchrf.conditioning.fitting.optimiser import NEGLIGIBLE, Minimum, Objective, has_stalled, minimise
from torchrf.conditioning.fitting.parameters import Parameters, Unknown, unknowns_of
from torchrf.conditioning.fitting.summary import Summary
from torchrf.conditioning.kriging import Kriging

# Below this many observations, an evaluation's time is mostly overhead.
_FIRST_SUBSET = 256
_SUMMARISED = 2000
_ROUGH_TOL, _FINAL_TOL = 1e-4, 1e-7
# A maximum this far below the best on a subset may still win on more data.
_RIVALRY = 5.0
# As a share of the data's variance: less noise is lost in the rounding of the kernel's matrix.
_LEAST_NOISE = 1e-10


class Search:
    """Float64 copies of a model, its search space, and the points to start from.

    Attributes:
        kriging: The copies, whose tensors take each trial's values.
        modules: The copies of the kernel and of a mean that is a module.
        screening: The likelihood of the first subset, which holds all the observations if they are few.
    """

    def __init__(self, given: Kriging, learn_noise: Sequence[bool]) -> None:
        self.modules = copy.deepcopy(given.modules()).to(given.device).double()
        self.kriging = kriging = copy.copy(given)
        kriging.kernel, kriging.solver = self.modules.kernel, copy.copy(given.solver)
        kriging.given_mean = getattr(self.modules, "mean", given.given_mean)
        kriging.observations = [copy.copy(item) for item in given.observations]
        for item in kriging.observations:
            item.x, item.y, item.noise = item.x.detach(), item.y.detach(), item.noise.detach()
        self.noises = {index: self._noise(index) for index, flag in enumerate(learn_noise) if flag}
        self.sizes = _subset_sizes(len(self.kriging.observed()))
        self.screening = DenseLikelihood(self.kriging, self.sizes[0])
        self.complexity = complexity_of(kriging.kernel)
        self._prepare()

    def objective(self, likelihood: Likelihood) -> Objective:
        return Objective(self.space, lambda: likelihood(self.kriging.frozen()) + self.log_prior())

    def log_prior(self) -> Tensor | float:
        priors = self.modules.named_priors()
        return sum(prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in priors)

    def screen(self, iterations: int, tol: float = _ROUGH_TOL) -> list[Minimum]:
        """The maxima on the first subset, best first."""
        objective = self.objective(self.screening)
        values = [objective.value(point) for point in self.guesses]
        # On sums of two Matérn kernels, about every second start reached the highest maximum.
        count = min(5 * self.complexity - 2, 10)
        starts = [self.guesses[index] for index in np.argsort(values)[:count]]
        # A start in the wrong units is far below every guess, and would only crawl after them.
        if objective.value(self.given) <= min(values) + self.screening.data().numel():
            starts.append(self.given)
        ends = [minimise(objective, start, iterations, tol) for start in starts]
        return sorted(ends, key=lambda end: end.value)

    def refine(self, ends: list[Minimum], whole: Likelihood, iterations: int) -> Minimum:
        """The best maximum of the whole likelihood, from those of `screen`."""
        for size in self.sizes[1:]:
            objective = self.objective(whole if size is None else DenseLikelihood(self.kriging, size))
            starts = rivals(ends, 3 if size == self.sizes[1] else 2)
            ends = [minimise(objective, start, iterations, _ROUGH_TOL) for start in starts]
            if not any(math.isfinite(end.value) for end in ends):
                ends = [minimise(objective, self.given, iterations, _ROUGH_TOL)]
            ends.sort(key=lambda end: end.value)
        end = minimise(self.objective(whole), ends[0].point, iterations, _FINAL_TOL)
        return replace(end, stalled=has_stalled(self.objective(whole), end))

    def by_name(self, numbers: np.ndarray | None = None) -> dict[str, Tensor]:
        """One number for each coordinate, by default its natural value, in the names and shapes that a user knows."""
        several = len(self.kriging.observations) > 1
        names = {item.name: f"noise[{index}]" if several else "noise" for index, item in self.noises.items()}
        found, start = {}, 0
        for item, size in zip(self.space.unknowns, self.space.sizes, strict=True):
            value = item.value if numbers is None else item.tensor.new_tensor(numbers[start : start + size])
            found[names.get(item.name, item.name.removeprefix("kernel."))] = value.view_as(item.tensor)
            start += size
        return found

    def _noise(self, index: int) -> Unknown:
        item = self.kriging.observations[index]
        given, shape = to_precise(item.noise.flatten()), item._shape[1:]
        # With as many points as outputs, only a row says which is meant.
        shape = shape if shape != item._shape[:1] else (1, *shape)
        item.noise = (given.expand(shape) if item._by_output else given[0]).clone().requires_grad_()
        return Unknown(f"the noise of observation {index}", item.noise, None, logarithmic=True)

    def _prepare(self) -> None:
        """Lay the search space about the middle guess, and list the starts in it."""
        found = unknowns_of(self.modules)
        of_kernel = [item for item in found if item.name.startswith("kernel.")]
        of_mean = [item for item in found if item not in of_kernel]
        unknowns = [*of_kernel, *self.noises.values(), *of_mean]
        given = [item.value for item in unknowns]
        kriging, subset = self.kriging, representative_subset(self.kriging, _SUMMARISED)
        summary = Summary(kriging)

        def residuals() -> Tensor:
            return (kriging.data(kriging.observed()) / summary.deviations)[..., subset]

        guess_mean(of_mean, residuals)
        summary = Summary(kriging)
        guesses = KernelGuesses(
            kriging.kernel,
            of_kernel,
            kriging.observed().points[subset],
            summary.residuals[subset],
            summary.level,
            summary.output_variances,
            lambda differences: self.screening.variance_ratio(kriging.frozen(), differences),
        )

        def guess(number: int) -> None:
            guesses.apply(number)
            share = guesses.between(0.01, 0.5)
            for index, noise in self.noises.items():
                noise.set(share * summary.variances[index].view_as(noise.tensor))

        guess(0)
        for index, noise in self.noises.items():
            share = float((noise.value / summary.variances[index]).max())
            noise.reach = (math.log(share / _LEAST_NOISE), 60.0)
        self.space = Parameters(unknowns, whiten_mean(of_mean, residuals()))
        self.guesses = []
        for number in range(1, 1 + min(10 * self.complexity, 40)):
            guess(number)
            self.guesses.append(self.space.read())
        self.space.write(self.space.typical)
        # A noise that was given as zero, which is the default, keeps its guess.
        for item, value in zip(unknowns, given, strict=True):
            item.set(torch.where(value > 0, value, item.value) if item in self.noises.values() else value)
        self.given = self.space.read()
        self.space.write(self.space.typical)


def _subset_sizes(count: int) -> list[int | None]:
    """Sizes that grow fourfold and end in None, for all observations. One that would save little is left out."""
    sizes: list[int | None] = []
    size = _FIRST_SUBSET
    while (2.5 if sizes else 1.6) * size < count:
        sizes.append(size)
        size *= 4
    return [*sizes, None]


def rivals(ends: list[Minimum], most: int) -> list[np.ndarray]:
    """The best of sorted maxima, and those of different heights that come close to it."""
    kept = ends[:1]
    for end in ends[1:]:
        if kept[-1].value + 10 * NEGLIGIBLE < end.value < ends[0].value + _RIVALRY:
            kept.append(end)
    return [end.point for end in kept[:most]]
