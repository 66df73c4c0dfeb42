"""Local minimisation within bounds, of minus a log density.

L-BFGS-B runs in rounds. Each starts afresh, in coordinates scaled to the present point, with a first step of unit
length and within a trust region, so that no step leaps onto a distant plateau. A logarithm that has sunk onto
one all the same has no gradient to lead it back, so it is probed by value. Tolerances are absolute: a
log-likelihood's differences have no unit, whereas its value moves with the units of the data.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchrf._core import work
from torchrf.conditioning.fitting.parameters import Parameters
from torchrf.errors import MemoryLimitError

_TRUST, _CORRECTED_REACH = 5.0, 0.5
# A change of the loss that no inference would notice.
NEGLIGIBLE = 0.01
# Added to a curvature, so that a direction that does not matter gets a short step.
_DAMPING = 0.1


@dataclass(frozen=True)
class Minimum:
    """Where a search ended, and whether that was for want of iterations, or on a slope that no step descends."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    exhausted: bool = False
    stalled: bool = False


@dataclass
class Objective:
    """Minus a log density, at points of a search space. It is infinite where a trial leaves no valid matrix.

    Attributes:
        known: A point that need not be evaluated again.
    """

    space: Parameters
    log_density: Callable[[], Tensor]
    known: Minimum | None = None

    def at(self, point: np.ndarray, with_gradient: bool = True) -> Minimum:
        self.space.write(point)
        if self.known is not None and np.array_equal(point, self.known.point):
            return self.known
        gradient = np.zeros_like(point)
        try:
            with torch.set_grad_enabled(with_gradient):
                loss = -self.log_density()
        except ValueError as failure:
            if isinstance(failure, MemoryLimitError):
                raise
            return Minimum(point, math.inf, gradient)
        work.spend(0.0, f"log-likelihood {-loss.item():.6g}")
        if with_gradient:
            gradient = self.space.gradient(loss, point)
        return Minimum(
            point, loss.item() if np.isfinite([loss.item(), *gradient]).all() else math.inf, gradient
        )

    def value(self, point: np.ndarray) -> float:
        return self.at(point, with_gradient=False).value


class Corrected(Objective):
    """A rough loss plus the linear function that gives it the value and the gradient of an `exact` one at a point.

    Where the rough loss levels off, the linear function would lead to infinity, so it holds only near that point.
    """

    def __init__(self, rough: Objective, exact: Minimum) -> None:
        space, reach = copy.copy(rough.space), _CORRECTED_REACH * rough.space.steps(exact.point)
        space.low, space.high = np.clip([exact.point - reach, exact.point + reach], space.low, space.high)
        super().__init__(space, rough.log_density)
        own = rough.at(exact.point)
        self.exact, self.shift, self.tilt = exact, exact.value - own.value, exact.gradient - own.gradient

    def at(self, point: np.ndarray, with_gradient: bool = True) -> Minimum:
        if np.array_equal(point, self.exact.point):
            return self.exact
        own = super().at(point, with_gradient)
        value = own.value + self.shift + self.tilt @ (point - self.exact.point)
        return Minimum(point, value if math.isfinite(value) else math.inf, own.gradient + self.tilt)


def minimise(loss: Objective, start: np.ndarray, iterations: int, tol: float) -> Minimum:
    """Descend until an iteration gains less than `tol`."""
    best = loss.at(start)
    while math.isfinite(best.value) and len(start):
        if iterations <= 0:
            return replace(best, exhausted=True)
        found, used = _round(loss, best, iterations, tol)
        iterations -= max(used, 1)
        gain, best = best.value - found.value, found
        if gain > tol and np.abs(_free_slopes(loss.space, best)).max() > 10 * math.sqrt(tol):
            continue
        if (escape := _off_plateau(loss, best)) is None:
            break
        best = loss.at(escape)
    return best


def scoring(
    loss: Objective,
    curvature: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    iterations: int,
    tol: float,
) -> Minimum:
    """Descend in few evaluations, until a step promises less than `tol`: Newton's method in a trust region.

    `curvature` estimates the Hessian in units of the space's steps. BFGS corrects it, and a long step renews it.
    """
    space, best, radius, matrix = loss.space, loss.at(start), 1.0, None
    if not math.isfinite(best.value):
        return best
    for _ in range(iterations):
        if matrix is None:
            matrix, steps = curvature(best.point) + _DAMPING * np.eye(len(start)), space.steps(best.point)
        move, gain = _newton_step(space, best, matrix, steps, radius)
        point, length = np.clip(best.point + steps * move, space.low, space.high), np.abs(move).max()
        if gain < tol:
            if (escape := _off_plateau(loss, best)) is not None:
                best, radius, matrix = loss.at(escape), 1.0, None
            elif length < min(0.2, radius / 2):
                # So short a step is safe without one more pass over the data.
                return Minimum(point, best.value - gain, best.gradient + matrix @ move / steps)
            else:
                return replace(best, stalled=_newton_step(space, best, matrix, steps, 1.0)[1] > 1 + tol)
            continue
        trial = loss.at(point)
        change, pulled = (trial.gradient - best.gradient) * steps, matrix @ move
        if math.isfinite(trial.value) and change @ move > 0:
            matrix = matrix + np.outer(change, change) / (change @ move)
            matrix -= np.outer(pulled, pulled) / (pulled @ move)
        if trial.value < best.value:
            best, radius = trial, min(max(radius, 2 * length), _TRUST)
            matrix = None if length > 0.5 else matrix
        else:
            radius = length / 3
    return replace(best, exhausted=True)


def _newton_step(
    space: Parameters, at: Minimum, matrix: np.ndarray, steps: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The move within the bounds and the radius that is best for the quadratic model, and what it would gain."""
    slopes, (values, vectors) = at.gradient * steps, np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(1e-3 * _DAMPING))
    low, high = np.clip((np.stack([space.low, space.high]) - at.point) / steps, -radius, radius)
    # By default it stops after as many steps as there are coordinates, which can be far from the end.
    move = scipy.optimize.lsq_linear(
        root.T, -np.linalg.solve(root, slopes), (low, high + 1e-12), "bvls", max_iter=20 * len(slopes)
    ).x
    return move, -float(slopes @ move + move @ matrix @ move / 2)


def against_bounds(space: Parameters, end: Minimum) -> np.ndarray:
    """For each coordinate on a bound, what a step past it would gain; zero for the others."""
    steps = space.steps(end.point)
    outward = np.where(end.gradient > 0, end.point - space.low, space.high - end.point)
    return np.where(outward <= 1e-3 * steps, np.abs(end.gradient) * steps, 0.0)


def has_stalled(loss: Objective, end: Minimum) -> bool:
    """Whether a slope is left that curvature does not explain, as where rounding defeats the line search."""
    space, slopes = loss.space, _free_slopes(loss.space, end)
    slope, step = float(np.linalg.norm(slopes)), 1e-2
    if slope < 1:
        return False
    trial = np.clip(end.point - step * space.steps(end.point) * slopes / slope, space.low, space.high)
    curvature = 2 * (loss.value(trial) - end.value + step * slope) / step**2
    return not (math.isfinite(curvature) and slope**2 < 2 * curvature * NEGLIGIBLE)


def _free_slopes(space: Parameters, end: Minimum) -> np.ndarray:
    return np.where(against_bounds(space, end) > 0, 0.0, end.gradient * space.steps(end.point))


def _round(loss: Objective, start: Minimum, iterations: int, tol: float) -> tuple[Minimum, int]:
    space, best = loss.space, start
    steps, scale = space.steps(start.point), max(1.0, float(np.linalg.norm(_free_slopes(space, start))))

    def scaled(move: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial = loss.at(np.clip(start.point + steps * move, space.low, space.high)) if move.any() else start
        if not math.isfinite(trial.value):
            # Any value above the start's makes the line search step back.
            return 1.0, np.zeros_like(move)
        best = trial if trial.value < best.value else best
        return (trial.value - start.value) / scale, trial.gradient * steps / scale

    bounds = np.clip((np.stack([space.low, space.high]) - start.point) / steps, -_TRUST, _TRUST).T
    stops = {"maxiter": iterations, "ftol": tol / scale, "gtol": math.sqrt(tol) / scale}
    options = stops | {"maxls": 12, "maxcor": 30}
    # SciPy's idle BLAS threads would spin against torch's, which doubles the time of a fit.
    with _blas_of_scipy().limit(limits=1):
        result = scipy.optimize.minimize(
            scaled, 0 * steps, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return best, result.nit


@functools.cache
def _blas_of_scipy() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")


def _off_plateau(loss: Objective, end: Minimum) -> np.ndarray | None:
    """A better point, if there is one on the way back from a remote logarithm to its typical value."""
    gaps = loss.space.typical.clip(loss.space.low, loss.space.high) - end.point
    for index in np.flatnonzero(loss.space.logarithmic & (np.abs(gaps) > 4)):
        for share in (0.25, 0.5, 0.65, 0.8, 0.9, 1.0):
            trial = end.point.copy()
            trial[index] += share * gaps[index]
            change = loss.value(trial) - end.value
            if change < -NEGLIGIBLE / 10:
                return trial
            if change > 10 * NEGLIGIBLE:
                break
    return None
