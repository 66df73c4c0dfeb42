"""Local minimisation within bounds, of any function of a vector.

L-BFGS-B runs in rounds. Each starts afresh, in coordinates scaled to the present point, with a first step of unit
length and within a trust region, so that no step leaps onto a distant plateau. A logarithm that has sunk onto
one all the same has no gradient to lead it back, so it is probed by value. Tolerances are absolute: a
log-likelihood's differences have no unit, whereas its value moves with the units of the data.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.optimize

_TRUST = 5.0
# A change of the loss that no inference would notice.
NEGLIGIBLE = 0.01


class Space(Protocol):
    """Bounds, a plausible point, and which coordinates are logarithms."""

    low: np.ndarray
    high: np.ndarray
    typical: np.ndarray
    logarithmic: np.ndarray

    def steps(self, point: np.ndarray) -> np.ndarray:
        """For each coordinate, a change that alters the model moderately."""


class Loss(Protocol):
    """What is minimised. It is infinite where it is not defined."""

    def value(self, point: np.ndarray) -> float: ...

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...


@dataclass(frozen=True)
class Minimum:
    """Where a search ended, and whether that was for want of iterations."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    exhausted: bool = False


def minimise(loss: Loss, space: Space, start: np.ndarray, iterations: int, tol: float) -> Minimum:
    """Descend until an iteration gains less than `tol`."""
    best = Minimum(start, *loss.value_and_gradient(start))
    while math.isfinite(best.value) and len(start):
        if iterations <= 0:
            return Minimum(best.point, best.value, best.gradient, exhausted=True)
        found, used = _round(loss, space, best, iterations, tol)
        iterations -= max(used, 1)
        gain, best = best.value - found.value, found
        if gain > tol and np.abs(_free_slopes(space, best)).max() > 10 * math.sqrt(tol):
            continue
        escape = _off_plateau(loss, space, best)
        if escape is None:
            break
        best = Minimum(escape, *loss.value_and_gradient(escape))
    return best


def against_bounds(space: Space, end: Minimum) -> np.ndarray:
    """For each coordinate on a bound, what a step past it would gain; zero for the others."""
    steps = space.steps(end.point)
    outward = np.where(end.gradient > 0, end.point - space.low, space.high - end.point)
    return np.where(outward <= 1e-3 * steps, np.abs(end.gradient) * steps, 0.0)


def has_stalled(loss: Loss, space: Space, end: Minimum) -> bool:
    """Whether a slope is left that curvature does not explain, as where rounding defeats the line search."""
    slopes = _free_slopes(space, end)
    slope, step = float(np.linalg.norm(slopes)), 1e-2
    if slope < 1:
        return False
    trial = np.clip(end.point - step * space.steps(end.point) * slopes / slope, space.low, space.high)
    curvature = 2 * (loss.value(trial) - end.value + step * slope) / step**2
    return not (math.isfinite(curvature) and slope**2 < 2 * curvature * NEGLIGIBLE)


def _free_slopes(space: Space, end: Minimum) -> np.ndarray:
    return np.where(against_bounds(space, end) > 0, 0.0, end.gradient * space.steps(end.point))


def _round(loss: Loss, space: Space, start: Minimum, iterations: int, tol: float) -> tuple[Minimum, int]:
    steps, best = space.steps(start.point), start
    scale = max(1.0, float(np.linalg.norm(_free_slopes(space, start))))

    def scaled(move: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = np.clip(start.point + steps * move, space.low, space.high)
        value, gradient = loss.value_and_gradient(point) if move.any() else (start.value, start.gradient)
        if not math.isfinite(value):
            # Any value above the start's makes the line search step back.
            return 1.0, np.zeros_like(move)
        if value < best.value:
            best = Minimum(point, value, gradient)
        return (value - start.value) / scale, gradient * steps / scale

    low, high = (np.clip((end - start.point) / steps, -_TRUST, _TRUST) for end in (space.low, space.high))
    options = {"maxiter": iterations, "ftol": tol / scale, "gtol": math.sqrt(tol) / scale, "maxls": 12}
    result = scipy.optimize.minimize(
        scaled,
        np.zeros_like(steps),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={**options, "maxcor": 30},
    )
    return best, result.nit


def _off_plateau(loss: Loss, space: Space, end: Minimum) -> np.ndarray | None:
    """A better point, if there is one on the way back from a remote logarithm to its typical value."""
    gaps = space.typical - end.point
    for index in np.flatnonzero(space.logarithmic & (np.abs(gaps) > 4)):
        for share in (0.25, 0.5, 0.65, 0.8, 0.9, 1.0):
            trial = end.point.copy()
            trial[index] += share * gaps[index]
            change = loss.value(trial) - end.value
            if change < -NEGLIGIBLE / 10:
                return trial
            if change > 10 * NEGLIGIBLE:
                break
    return None
