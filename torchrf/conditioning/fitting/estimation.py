"""`fit`: from the user's model to the search, and back."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gpytorch
import torch

from torchrf._core import work
from torchrf._core.checks import as_count
from torchrf._core.devices import move, move_like
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT
from torchrf.conditioning.fit_report import FitReport
from torchrf.conditioning.fitting import verdict
from torchrf.conditioning.fitting.information import Factorised, standard_errors
from torchrf.conditioning.fitting.likelihood import DenseLikelihood
from torchrf.conditioning.fitting.optimiser import NEGLIGIBLE
from torchrf.conditioning.fitting.repeats import (
    doubt_about_confounding,
    doubt_about_copies,
    noise_is_confounded,
    without_copies,
)
from torchrf.conditioning.fitting.search import Search
from torchrf.conditioning.fitting.sparse import SparseLikelihood, climb, refine_sparsely
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.posterior import Posterior
from torchrf.conditioning.solvers.solver import DENSE_LIMIT, check_repeats
from torchrf.errors import AccuracyWarning, warn_accuracy

# Up to this many data, the exact likelihood is about as quick.
_DENSE_PAYS = 1000


@full_precision
def fit(
    kernel: gpytorch.kernels.Kernel,
    *observations: Observation,
    mean: Any = None,
    drift: Any = None,
    learn_noise: bool | Sequence[bool] = True,
    max_iterations: int = 200,
    memory_limit: float = MEMORY_LIMIT,
    solver: str = "auto",
) -> Posterior:
    """Fit the kernel and the noise by maximising `log_likelihood`, summed over data sets, and condition.

    Every parameter of `kernel` and `mean` that requires a gradient is set in place, within its constraint;
    priors registered on them add their log density. The search starts from the given values and from guesses at
    the data's own scales, so the units of x and y need no care. Wrap a kernel in `scaled` to fit its variance.
    A fit that fails or is interrupted leaves the kernel and the mean as they were.

    Args:
        kernel: The kernel to fit.
        *observations: The data, at points `(n, d)` with values `(..., n)`. They are not changed.
        mean: As for `condition`.
        drift: As for `condition`; the likelihood is then restricted (REML).
        learn_noise: Whether to fit a noise variance, for all observations or for each. Each output gets its
            own. Noise given per point is taken as known. Where it is fitted, rows that were entered twice count once.
            Only repeated points tell noise from a `NuggetKernel`; without any, a noise of 0 stays 0.
        max_iterations: The most steps in one run of the optimiser.
        memory_limit: As for `condition`.
        solver: As for `condition`. "dense" maximises the exact likelihood, and "sparse" its approximation, in linear
            time. The others take that past 1,000 data, and finish with the exact one if they must and can.

    Returns:
        The posterior at the fitted values, which prints as a table of them; see `post.fit_report`.
        `post.observations[i].noise` is the fitted noise.

    Raises:
        ValueError: If the data are all equal, or the drift fits them exactly: the likelihood then has no maximum.

    Warns:
        AccuracyWarning: If the fit did not converge, ended on a bound, lacks a scale that the data need, or takes
            all the data for noise.

    Examples:
        >>> import torchrf as rf
        >>> x = torch.linspace(0, 6, 60)
        >>> data = rf.Observation(x, x.sin() + 0.1 * torch.randn(60))
        >>> post = rf.fit(rf.scaled(rf.MaternKernel(nu=2.5), 1.0), data)
        >>> 0.05 < post.observations[0].noise.sqrt() < 0.2
        tensor(True)
    """
    steps = as_count(max_iterations, "max_iterations")
    flags = [learn_noise] * len(observations) if isinstance(learn_noise, bool) else learn_noise
    if not isinstance(flags, Sequence) or [type(flag) for flag in flags] != [bool] * len(observations):
        raise TypeError(f"learn_noise must be a bool, or one for each observation; got {learn_noise!r}")
    with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
        # What is wrong with a trial is no concern of the user's; the result is checked below.
        warnings.simplefilter("ignore", AccuracyWarning)
        given = Kriging(kernel, observations, mean, drift, solver, memory_limit=memory_limit)
        if not len(given.observed()):
            raise ValueError("there are no data to fit: every observation is empty, or wholly masked")
        pairs = zip(given.observations, flags, strict=True)
        flags = [flag and item._has_common_noise and len(item.x) > 0 for item, flag in pairs]
        pairs = zip(given.observations, flags, strict=True)
        given.observations = [without_copies(item) if flag else item for item, flag in pairs]
        if len(flags) == 1 and not observations[0].noise.any() and noise_is_confounded(given, flags):
            flags = [False]
        verdict.check_variation(given, flags)
        # The search would pass over a kernel that is not valid at some datum, as a bad trial.
        given.frozen().diagonal(given.observed().points)
        with work.progress("Fitting"):
            search, report = _maximise(given, flags, steps)
    given.observations = [copy.copy(item) for item in given.observations]
    for item, trial in zip(given.observations, search.kriging.observations, strict=True):
        item.noise = move(trial.noise.detach(), item.y.device)
    both = zip(given.modules().parameters(), search.modules.parameters(), strict=True)
    changes = [
        (own.detach(), move_like(new.detach(), own), own.detach().clone())
        for own, new in both
        if own.requires_grad
    ]
    try:
        for own, new, _ in changes:
            own.copy_(new)
        fitted = Kriging(kernel, given.observations, mean, drift, solver, memory_limit=memory_limit)
        doubts = tuple(filter(None, [*report.doubts, verdict.doubt_about_rounding(search, given)]))
        posterior = Posterior(fitted, replace(report, doubts=doubts))
        for doubt in doubts:
            warn_accuracy(doubt)
        return posterior
    except BaseException:
        for own, _, old in changes:
            own.copy_(old)
        raise


def _maximise(given: Kriging, flags: list[bool], steps: int) -> tuple[Search, FitReport]:
    """A search that holds the best values, and its report."""
    search = Search(given, flags)
    kriging, solver = search.kriging, search.kriging.solver
    problem = kriging.problem()
    check_repeats(solver.contrasts(problem).partition.first, kriging.data(problem.observed))
    count, dense_fits = len(problem.observed), solver.dense_fits(problem)
    if solver.method == "dense" and not dense_fits:
        # This raises the solver's MemoryLimitError, before any time goes into subsets.
        solver.dense_system(problem)
    whole: DenseLikelihood | SparseLikelihood
    if solver.method == "dense" or (solver.method != "sparse" and count <= _DENSE_PAYS and dense_fits):
        whole = DenseLikelihood(kriging)
        informative: Factorised = whole
        screened = search.screen(steps)
        end = search.refine(screened, whole, steps)
    else:
        screened = search.screen(steps, NEGLIGIBLE / 5)
        whole, end, is_close = refine_sparsely(search, screened, steps)
        search.space.write(end.point)
        informative = whole.informative(max(_DENSE_PAYS, count / 50))
        if not is_close and solver.method != "sparse" and count <= DENSE_LIMIT and dense_fits:
            sparse, whole = whole, DenseLikelihood(kriging)
            end = climb(search, search.objective(whole), sparse, end, steps)
    if not math.isfinite(end.value):
        search.space.write(search.given)
        whole(kriging.frozen())
        raise ValueError(
            "the likelihood or its gradient is not finite at any start; check the kernel's priors"
        )
    about_scale = verdict.doubt_about_scale(given, flags, screened[0], steps)
    about_bounds = verdict.doubt_about_bounds(search, end)
    about_convergence = (
        verdict.doubt_about_convergence(end, steps) if end.exhausted or not about_bounds else None
    )
    doubts = [
        doubt_about_copies(given, flags),
        doubt_about_confounding(given, flags),
        about_scale or verdict.doubt_about_signal(search, whole, end),
        about_bounds,
        about_convergence,
    ]
    errors = search.by_name(standard_errors(search, informative, end))
    search.space.write(end.point)
    return search, FitReport(
        search.by_name(),
        errors,
        converged=not (about_bounds or about_convergence),
        likelihood="dense" if isinstance(whole, DenseLikelihood) else "sparse",
        doubts=tuple(filter(None, doubts)),
    )
