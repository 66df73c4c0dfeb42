"""Fisher information, and the standard errors that follow from it.

A Gaussian likelihood is a product of conditionals N(μᵢ, σᵢ²), whose information is Σ ∂μ ∂μᵀ/σ² + 2 ∂ln σ ∂ln σᵀ.
Unlike a Hessian, this needs no gradient, is never indefinite, and is singular exactly where parameters are redundant.
"""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchrf._core import work
from torchrf.conditioning.fitting.optimiser import Minimum, Objective, against_bounds
from torchrf.conditioning.fitting.parameters import Parameters
from torchrf.conditioning.fitting.search import Search
from torchrf.covariance import Covariance

# Each parameter costs two evaluations, which is too much for a network.
MOST_PARAMETERS = 48
_DIFFERENCE = 3e-3
# A parameter is not determined if its standard error is over 30 moderate steps, as for a logarithm a factor of e³⁰.
_LEAST_INFORMATION = 1e-3


class Factorised(Protocol):
    def innovations(self, covariance: Covariance) -> tuple[Tensor, Tensor, Tensor | float]:
        """(y − μ)/σ, ln σ, and how many conditionals each stands for. The last two broadcast to the first."""


def information(search: Search, likelihood: Factorised, point: np.ndarray) -> np.ndarray:
    """The information of the data and the priors, in units of the search space's steps."""
    space, slopes, curvatures = search.space, [], []
    steps = space.steps(point)
    prior = Objective(space, lambda: torch.as_tensor(search.log_prior(), device=search.kriging.device))

    def at(moved: np.ndarray) -> tuple[np.ndarray, Tensor, Tensor, Tensor | float]:
        pull = prior.at(moved).gradient * steps
        with torch.no_grad():
            return pull, *likelihood.innovations(search.kriging.frozen())

    for axis, move in enumerate(_DIFFERENCE * np.diag(steps)):
        work.spend(0.0, "Fisher information")
        above, below = np.minimum(point + move, space.high), np.maximum(point - move, space.low)
        (pull, residual, log_std, weight) = at(above)
        (other_pull, other_residual, other_log_std, _) = at(below)
        width = (above - below)[axis] / steps[axis] or 1.0
        of_std = (log_std - other_log_std).expand_as(residual)
        of_mean = residual * (of_std / 2).exp() - other_residual * (-of_std / 2).exp()
        slopes.append((torch.stack([of_mean, math.sqrt(2) * of_std]) * weight**0.5).flatten() / width)
        curvatures.append((pull - other_pull) / width)
    jacobian = torch.stack(slopes)
    values, vectors = np.linalg.eigh(np.nan_to_num(np.array(curvatures)))
    return (jacobian @ jacobian.mT).cpu().numpy() + (vectors * values.clip(0)) @ vectors.T


def standard_errors(search: Search, likelihood: Factorised, end: Minimum) -> np.ndarray:
    """Of the natural values: 0 if fixed, infinite if not determined, and NaN on a bound or among too many."""
    space = search.space
    if not 0 < len(end.point) <= MOST_PARAMETERS:
        return np.full(len(end.point), math.nan)
    matrix = information(search, likelihood, end.point)
    pinned = against_bounds(space, end) > _LEAST_INFORMATION
    errors = _natural_errors(space, end.point, matrix * np.outer(~pinned, ~pinned))
    return np.select([space.low == space.high, pinned], [0.0, math.nan], errors)


def _natural_errors(space: Parameters, point: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    known, jacobian = values > _LEAST_INFORMATION, space.jacobian(point)
    shares = (jacobian @ vectors) ** 2
    undetermined = shares[:, ~known].sum(1) > 1e-3 * shares.sum(1)
    return np.where(undetermined, math.inf, np.sqrt(shares[:, known] @ (1 / values[known])))
