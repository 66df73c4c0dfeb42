"""Reasons to doubt a fit. Each function gives the words of a warning, or None; data that allow no fit are refused."""

import copy

import gpytorch
import numpy as np
import torch

from torchrf.conditioning.fitting.guesses import has_amplitude
from torchrf.conditioning.fitting.likelihood import Likelihood
from torchrf.conditioning.fitting.optimiser import NEGLIGIBLE, Minimum, Objective, against_bounds, minimise
from torchrf.conditioning.fitting.parameters import Parameters
from torchrf.conditioning.fitting.search import Search
from torchrf.conditioning.kriging import Kriging
from torchrf.covariance.outputs import scaled_by

# One more parameter gains this much by chance once in 600 fits.
_SIGNIFICANT = 5.0


@torch.no_grad()
def check_variation(kriging: Kriging, learn_noise: list[bool]) -> None:
    """Refuse data that a model without variance fits exactly, unless a known noise keeps the likelihood finite."""
    problem = kriging.problem()
    if len(problem.observed) <= 1 + problem.design.shape[1] or (problem.noise.all() and not any(learn_noise)):
        return
    values = [item._flat_values() for item in kriging.observations if len(item.x)]
    first, data = values[0][..., :1], kriging.data(problem.observed)
    basis = torch.linalg.qr(problem.design).Q
    if problem.observed.is_values and all(bool((each == first).all()) for each in values):
        cause = "the data are all equal (y is constant)"
    elif (data - data @ basis @ basis.mT).abs().max() <= 1e-13 * data.abs().max():
        cause = "the data are all equal to the mean plus the drift and any covariates"
    else:
        return
    raise ValueError(
        f"{cause}, so they show no variance to fit, and the likelihood has no maximum. Check y, or set the "
        "parameters yourself and use condition"
    )


def doubt_about_bounds(search: Search, end: Minimum) -> str | None:
    """A bound matters if the likelihood still rises there. A noise or a term that has faded out is an answer."""
    space, reasons = search.space, []
    gains = against_bounds(space, end)
    for index in np.flatnonzero((gains > NEGLIGIBLE / 10) & (space.low < space.high)):
        is_lower, name = end.gradient[index] > 0, space.names[index]
        side = "lower" if is_lower else "upper"
        if space.low[index] == space.least[index] if is_lower else space.high[index] == space.most[index]:
            reasons.append(f"{name} is on the {side} bound of its constraint, so widen that or fix the value")
        elif gains[index] < 10 * NEGLIGIBLE:
            continue
        elif is_lower and name in [noise.name for noise in search.noises.values()]:
            reasons.append(
                f"{name} is on its lower bound, so if the data are exact, give a tiny noise and learn_noise=False"
            )
        else:
            reasons.append(f"{name} is on the {side} bound of the search, so try another kernel or a drift")
    if not reasons:
        return None
    return "the fit ended on a bound, with the likelihood still rising: " + "; ".join(dict.fromkeys(reasons))


def doubt_about_convergence(end: Minimum, iterations: int) -> str | None:
    if end.exhausted:
        return f"the fit did not converge in {iterations} steps: the likelihood was still rising; raise max_iterations"
    if end.stalled:
        return (
            "the fit did not converge: the likelihood has a slope, but no step along it gains. Its matrix may be "
            "nearly singular; add noise or a drift, or use a rougher kernel"
        )
    return None


def doubt_about_scale(given: Kriging, learn_noise: list[bool], own: Minimum, iterations: int) -> str | None:
    """Whether a free variance would raise `own`, the maximum on the first subset."""
    if has_amplitude(given.kernel):
        return None
    scaled = copy.copy(given)
    scaled.kernel = gpytorch.kernels.ScaleKernel(given.kernel)
    gain = own.value - Search(scaled, learn_noise).screen(iterations)[0].value
    if not gain > _SIGNIFICANT:
        return None
    return (
        "the kernel, or a term of it, has no scale to fit, and its variance does not suit the data: with one, the "
        f"log-likelihood is higher by {gain:.3g}. Wrap it as scaled(kernel, 1.0), or standardise y"
    )


def doubt_about_signal(search: Search, whole: Likelihood, end: Minimum) -> str | None:
    """Whether noise alone is as likely as the fitted model. A subset usually shows at once that it is not."""
    if not search.noises:
        return None
    for likelihood in (search.screening, whole):
        search.space.write(end.point)
        if _gain_over_noise(search, likelihood) > 5 * NEGLIGIBLE:
            return None
    return (
        "the fit takes all the data for noise: the kernel adds nothing to their likelihood, so its parameters "
        "are not determined. The points may be too far apart; or check the kernel's constraints and fixed values"
    )


def _gain_over_noise(search: Search, likelihood: Likelihood) -> float:
    with torch.no_grad():
        covariance = search.kriging.frozen()
        fitted = likelihood(covariance)
    silent = scaled_by(covariance, search.screening.design.new_tensor(1e-30))
    noises = Parameters(list(search.noises.values()))
    alone = minimise(Objective(noises, lambda: likelihood(silent)), noises.read(), 50, 1e-3)
    return fitted.item() + alone.value


@torch.no_grad()
def doubt_about_rounding(search: Search, rounded: Kriging) -> str | None:
    """Whether the values that the user's own modules can hold are less likely than the search's."""
    exact = search.screening(search.kriging.frozen())
    # A subset chosen anew could differ, as rounding settles the ties on a lattice.
    same_subset = copy.copy(search.screening)
    same_subset.kriging = rounded
    loss = float(exact - same_subset(rounded.frozen()))
    if loss <= 10 * NEGLIGIBLE:
        return None
    return (
        f"rounding the fitted parameters to their dtype lowers the log-likelihood by {loss:.3g}; "
        "call .double() on the kernel and the mean, or bring x and y nearer to 1"
    )
