"""`fit`: from the user's model to the search, and back."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch

from torchrf._core.checks import as_count
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT
from torchrf.conditioning.fitting import verdict
from torchrf.conditioning.fitting.likelihood import DenseLikelihood
from torchrf.conditioning.fitting.repeats import doubt_about_copies, without_copies
from torchrf.conditioning.fitting.search import Search, modules_of
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.posterior import Posterior, condition
from torchrf.conditioning.solvers.solver import check_repeats
from torchrf.errors import AccuracyWarning, warn_accuracy


@full_precision
def fit(
    kernel: gpytorch.kernels.Kernel,
    *observations: Observation,
    mean: Any = None,
    drift: Any = None,
    learn_noise: bool | Sequence[bool] = True,
    max_iterations: int = 200,
    memory_limit: float = MEMORY_LIMIT,
) -> Posterior:
    """Fit the kernel and the noise by maximising `log_likelihood`, summed over data sets, and condition.

    Every parameter of `kernel` and `mean` that requires a gradient is set in place, within its constraint;
    priors registered on them add their log density. L-BFGS starts from the given values and from guesses at
    the data's own scales, so the units of x and y need no care. Wrap a kernel in `scaled` to fit its variance.
    A fit that fails or is interrupted leaves the kernel and the mean as they were.

    Args:
        kernel: The kernel to fit.
        *observations: The data, which are not changed.
        mean: As for `condition`.
        drift: As for `condition`; the likelihood is then restricted (REML).
        learn_noise: Whether to fit a noise variance, for all observations or for each. Noise given per
            point is taken as known. Where it is fitted, rows that were entered twice count once.
        max_iterations: The most steps in one run of L-BFGS.
        memory_limit: As for `condition`.

    Returns:
        The posterior at the fitted values. `post.observations[i].noise` is the fitted noise.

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
        given = Kriging(kernel, observations, mean, drift, "dense", memory_limit=memory_limit)
        if not len(given.observed()):
            raise ValueError("there are no data to fit: every observation is empty, or wholly masked")
        pairs = zip(observations, flags, strict=True)
        flags = [flag and item.noise.numel() == 1 and len(item.x) > 0 for item, flag in pairs]
        pairs = zip(observations, flags, strict=True)
        given.observations = [without_copies(item) if flag else item for item, flag in pairs]
        search, doubts = _maximise(given, flags, steps)
    given.observations = [copy.copy(item) for item in given.observations]
    for item, trial in zip(given.observations, search.kriging.observations, strict=True):
        item.noise = trial.noise.detach()
    both = zip(modules_of(given).parameters(), search.modules.parameters(), strict=True)
    changes = [(own.detach(), new.detach(), own.detach().clone()) for own, new in both if own.requires_grad]
    try:
        for own, new, _ in changes:
            own.copy_(new)
        posterior = condition(kernel, *given.observations, mean=mean, drift=drift, memory_limit=memory_limit)
        for doubt in filter(None, [*doubts, verdict.doubt_about_rounding(search, given)]):
            warn_accuracy(doubt)
    except BaseException:
        for own, _, old in changes:
            own.copy_(old)
        raise
    return posterior


def _maximise(given: Kriging, flags: list[bool], steps: int) -> tuple[Search, list[str | None]]:
    """A search that holds the best values, and the reasons to doubt them."""
    search = Search(given, flags)
    kriging, whole = search.kriging, DenseLikelihood(search.kriging)
    problem = kriging.problem()
    check_repeats(kriging.solver.contrasts(problem).partition.first, kriging.data(problem.observed))
    if not kriging.solver.dense_fits(problem):
        # This raises the solver's MemoryLimitError, before any time goes into subsets.
        whole(problem.covariance)
    screened = search.screen(steps)
    end = search.refine(screened, whole, steps)
    if not math.isfinite(end.value):
        search.space.write(search.given)
        whole(kriging.frozen())
        raise ValueError(
            "the likelihood or its gradient is not finite at any start; check the kernel's priors"
        )
    about_scale = verdict.doubt_about_scale(given, flags, screened[0], steps)
    about_bounds = verdict.doubt_about_bounds(search, end)
    doubts = [doubt_about_copies(given, flags), about_scale or verdict.doubt_about_signal(search, whole, end)]
    doubts.append(about_bounds)
    if end.exhausted or not about_bounds:
        doubts.append(verdict.doubt_about_convergence(search, whole, end, steps))
    search.space.write(end.point)
    return search, doubts
