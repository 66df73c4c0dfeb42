"""Steps in time for the linear system du = (source − A u) dt + dW, with Cov dW = C dt."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.io import stored

# With ‖A‖ dt at most `SHORT`, this many terms of the series reach float64's precision.
SHORT, TERMS = 0.125, 11

# A step's length, and how many such steps follow one another.
Run = tuple[float, int]


@stored("spde/time_step", tensors="decay gain spread?")
@dataclass
class Step:
    """u -> decay @ u + gain @ source + a centred error of covariance `spread`, which is None if not needed."""

    decay: Tensor
    gain: Tensor
    spread: Tensor | None

    def doubled(self) -> "Step":
        """Two such steps as one."""
        spread = None if self.spread is None else self.of_covariances(self.spread)
        return Step(self.decay @ self.decay, torch.addmm(self.gain, self.decay, self.gain), spread)

    def of_covariances(self, covariances: Tensor) -> Tensor:
        assert self.spread is not None
        return self.decay @ covariances @ self.decay.mT + self.spread


def euler_step(matrix: Tensor, covariance: Tensor | None, dt: float) -> Step:
    """Ye's explicit Euler step."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return Step(identity - dt * matrix, dt * identity, None if covariance is None else dt * covariance)


def exponential_step(matrix: Tensor, covariance: Tensor | None, dt: float) -> Step:
    """The exact step: e^(−A dt), ∫ e^(−As) ds and ∫ e^(−As) C e^(−Aᵀs) ds.

    A short step is summed as a series and then doubled. Unlike one exponential of a block matrix, this never
    forms e^(+A dt), which overflows for stiff A.
    """
    norm = max(float(torch.linalg.matrix_norm(matrix.detach(), order)) for order in (1, math.inf))
    doublings = math.ceil(math.log2(max(norm * dt / SHORT, 1)))
    dt = dt / 2**doublings
    identity, scaled = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device), -dt * matrix
    gain, spread = identity, covariance
    for order in range(TERMS, 1, -1):
        gain = torch.addmm(identity, scaled, gain, alpha=1 / order)
        if covariance is not None and spread is not None:
            product = scaled @ spread
            spread = torch.add(covariance, product + product.mT, alpha=1 / order)
    step = Step(torch.addmm(identity, scaled, gain), dt * gain, None if spread is None else dt * spread)
    for _ in range(doublings):
        step = step.doubled()
    return step


SCHEMES = {"exponential": exponential_step, "euler": euler_step}


def within_step(step: Step, covariance: Tensor, dt: float) -> Tensor:
    """The part of an exact step's `spread` that the increment of W over the whole step does not explain."""
    assert step.spread is not None
    return step.spread - step.gain @ covariance @ step.gain.mT / dt


def within_step_share(step: Step, covariance: Tensor, dt: float, span: float) -> float:
    """The share of that part in the solution's total variance, after about `span` in such steps."""
    part = Step(step.decay, step.gain, within_step(step, covariance, dt))
    for _ in range(round(math.log2(span / dt))):
        step, part = step.doubled(), part.doubled()
    assert step.spread is not None and part.spread is not None
    return float((part.spread.trace() / step.spread.trace()).nan_to_num(0.0))


def equal_runs(times: Tensor) -> list[Run]:
    """The steps between times, grouped where they are equal but for the rounding of the times."""
    values = times.tolist()
    # Times that were rounded to float32 stay so when they are cast back.
    dtype = torch.float32 if torch.equal(times.float().to(times), times) else times.dtype
    slack, runs, start = 4 * torch.finfo(dtype).eps * max(abs(values[0]), abs(values[-1])), [], 0
    for end in range(1, len(values)):
        dt = (values[end] - values[start]) / (end - start)
        if end + 1 == len(values) or abs(values[end + 1] - values[end] - dt) > min(slack, 1e-3 * dt):
            runs.append((dt, end - start))
            start = end
    return runs


def march(
    state: Tensor,
    runs: list[Run],
    step_of: Callable[[float], Step],
    advance: Callable[[Step, Tensor], Tensor],
) -> Iterator[Tensor]:
    """The state at every time, the start included, in blocks `(k, *state.shape)`.

    Within a run, k known states give the next k at once, by a step that is k times as long.
    """
    block = state[None]
    yield block
    largest = next(chunks(2**30, 4 * state.numel(), state.device)).stop
    for dt, count in runs:
        step, block = step_of(dt), block[-1:]
        while count:
            fresh = advance(step, block[:count])
            yield fresh
            count -= len(fresh)
            if count > 2 * len(block) and 2 * len(block) <= largest and block.shape[-1] < 64 * count:
                step, fresh = step.doubled(), torch.cat([block, fresh])
            block = fresh
