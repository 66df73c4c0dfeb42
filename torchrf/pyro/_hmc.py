"""Hamiltonian Monte Carlo for chains that move in step, and its warm-up.

In the metric's white coordinates the energy is |y|²/2 plus a remainder. The first part's flow is a rotation, which is
taken exactly, between kicks by the remainder (Beskos and others, 2011; Shahbaba and others, 2014). So coefficients
that the data do not inform cost no accuracy, and the step size does not fall as a grid is refined.

All chains take the same number of steps, so no chain waits for another. A trajectory lasts about a quarter period of
the widest direction, which is measured across the chains. Warm-up renews the metric after windows of growing length.
"""

import contextlib
import math

import torch
from torch import Tensor

from torchrf.pyro._batch import ENERGY, FAILURES, GRADIENT, PRIOR_GRADIENT, Batch
from torchrf.pyro._curvature import LowRank, find_mode
from torchrf.pyro._density import Density
from torchrf.pyro._metric import FLOOR, Draws, estimate

# An error in the energy that counts as a divergence, as in Pyro and Stan.
_DIVERGENT = 1000.0
# In warm-up a divergence counts as this many refusals more.
_PENALTY = 4
# The shares of warm-up after which the metric is renewed.
_WINDOWS = (0.04, 0.1, 0.18, 0.3, 0.5, 0.85)
# The most draws that a metric is estimated from.
_MOST_DRAWS = 768
# The longest step. A rotation by π resonates.
_LONGEST_STEP = 1.0


class Chains:
    """The chains' present state, with what they have learnt.

    Attributes:
        model: The Pyro model.
        x: Their vectors, `(chains, size)`.
        step_size: The angle of one step.
        num_steps: The number of steps in the last trajectory.
        accept_prob: The last transition's, for each chain.
        diverged: Whether it diverged, for each chain.
    """

    x: Tensor
    y: Tensor
    energy: Tensor
    gradient: Tensor
    prior_gradient: Tensor

    def __init__(
        self, density: Density, given: list[dict], warmup: int, target: float, most_steps: int
    ) -> None:
        self.model, self.density = density.model, density
        self.warmup, self.target, self.most_steps = warmup, target, most_steps
        start, part = _start(density, given[0])
        example, trial = _scattered(density, start, part, 2 * len(given)).chunk(2)
        self.batch = Batch(density, start, example, trial)
        # The first metric comes from scattered vectors, and the last of them are the chains' starts.
        rounds = [self._valid(start, part, len(given)) for _ in range(math.ceil(16 / len(given)))]
        draws = Draws(*(torch.stack([found[k] for found in rounds]) for k in (0, 2, 3)))
        self.metric = estimate(density, draws, part)
        x = torch.stack(
            [density.vector(own, row) if own else row for own, row in zip(given, rounds[-1][0], strict=True)]
        )
        for own, row in zip(given, x, strict=True):
            if own and (fault := density.fault(row)):
                raise ValueError(f"initial_params: {fault}")
        self.batch.recheck(x)
        self._move_to(x)
        self.step_size, self.width, self.num_steps = 0.25, 1.0, 0
        self.count = self.since_renewal = 0
        self.ends = sorted(
            {end for share in _WINDOWS if (end := round(share * warmup)) * len(x) >= 16 and end > 3}
        )
        self.window: list[tuple[Tensor, Tensor, Tensor]] = []
        self.accepted = torch.zeros_like(self.energy)
        self.log_steps: list[float] = []
        self._find_step_size()

    def advance(self) -> None:
        """One transition of every chain, which also adapts during warm-up."""
        self.count += 1
        # The golden ratio spreads the lengths evenly, so that no direction returns to where it was.
        length = self.width * math.pi / 2 * (0.5 + (self.count * 0.6180339887) % 1)
        # While the metric is still poor, a better one gains more than long trajectories do.
        most = self.most_steps if self.count > 0.3 * self.warmup else min(self.most_steps, 16)
        self.num_steps = min(math.ceil(length / self.step_size), most)
        proposal, error = self._trajectory(min(self.step_size, length / self.num_steps), self.num_steps)
        self.accept_prob, self.diverged = (-error).clamp(max=0).exp(), error > _DIVERGENT
        taken = torch.rand_like(error) < self.accept_prob
        state = self.x, self.y, self.energy, self.gradient, self.prior_gradient
        self.x, self.y, self.energy, self.gradient, self.prior_gradient = (
            torch.where(taken.view(-1, *[1] * (new.dim() - 1)), new, old)
            for new, old in zip(proposal, state, strict=True)
        )
        if self.count <= self.warmup:
            self._adapt(error)

    def _trajectory(self, step_size: float, count: int) -> tuple[tuple[Tensor, ...], Tensor]:
        """The end state, and the error in its total energy; infinite where that is not a number."""
        metric, y = self.metric, self.y
        # Some shorter steps let a chain out of a place that is too narrow for the others' step size.
        step = step_size * (1.2 - 0.5 * torch.rand_like(self.energy)[:, None] ** 2)
        cos, sin, first = step.cos(), step.sin(), torch.randn_like(y)
        momentum = torch.addcmul(first, step, metric.white_gradient(self.gradient).sub_(y), value=-0.5)
        for left in reversed(range(count)):
            y, momentum = (y * cos).addcmul_(momentum, sin), momentum.mul_(cos).addcmul_(y, sin, value=-1)
            x = metric.vectors(y)
            if left:
                (gradient,) = self.batch(x, GRADIENT)
            else:
                energy, gradient, prior_gradient = self.batch(x, ENERGY, GRADIENT, PRIOR_GRADIENT)
            momentum.addcmul_(step, metric.white_gradient(gradient).sub_(y), value=-1 if left else -0.5)
        error = energy - self.energy + ((momentum - first) * (momentum + first)).sum(1) / 2
        return (x, y, energy, gradient, prior_gradient), error.nan_to_num(math.inf, math.inf, math.inf)

    def _move_to(self, x: Tensor) -> None:
        self.x, self.y = x, self.metric.white(x)
        self.energy, self.gradient, self.prior_gradient = self.batch(x, ENERGY, GRADIENT, PRIOR_GRADIENT)

    def _valid(self, start: Tensor, part: LowRank, count: int) -> list[Tensor]:
        """Vectors round the start at which all is finite, with the energy and its two gradients."""
        x = _scattered(self.density, start, part, count)
        for _ in range(40):
            found = self.batch(x, ENERGY, GRADIENT, PRIOR_GRADIENT)
            bad = ~(found[0].isfinite() & found[1].isfinite().all(1))
            if not bad.any():
                return [x, *found]
            x = torch.where(bad[:, None], (x + start) / 2, x)
        raise ValueError(self.density.fault(x[int(bad.int().argmax())]) or "the model fails at the start")

    def _find_step_size(self) -> None:
        """Shorten the step until most chains would accept two of them."""
        for _ in range(30):
            if float(self._trajectory(self.step_size, 2)[1].median()) < 0.5:
                return
            self.step_size /= 2

    @property
    def is_cut_short(self) -> bool:
        """Whether trajectories would need more steps than they may take."""
        return self.width * math.pi / 2 > self.most_steps * self.step_size

    def describe(self) -> str:
        return f"{self.num_steps} steps of {self.step_size:.2g}, acc. prob={self.accept_prob.mean():.2f}"

    def _adapt(self, error: Tensor) -> None:
        self.since_renewal += 1
        self.accepted += self.accept_prob
        # A trajectory that has left the density's domain says little about the step size, unless most have.
        inside = float(error.isfinite().sum())
        score = float(self.accept_prob.sum() - _PENALTY * (self.diverged & error.isfinite()).sum())
        accepted = max(score / (inside if inside >= len(error) / 2 else len(error)), 0)
        gain = 2 / (self.since_renewal + 1) ** 0.5 * min(len(error) / 4, 1) ** 0.5
        self.step_size = min(self.step_size * math.exp(gain * (accepted - self.target)), _LONGEST_STEP)
        self.log_steps.append(math.log(self.step_size))
        if self.count == self.warmup:
            late = self.log_steps[len(self.log_steps) // 3 :]
            self.step_size = math.exp(sum(late) / len(late))
        if not self.ends:
            return
        # The start of a window still shows the last metric's faults.
        left = self.ends[0] - self.count
        kept = min(max(2 * (self.since_renewal + left) // 3, 4), math.ceil(_MOST_DRAWS / len(error)))
        stride = max(2 * (self.since_renewal + left) // 3 // kept, 1)
        if left % stride == 0 and left < kept * stride:
            self.window.append((self.x, self.gradient, self.prior_gradient))
        if left == 0:
            self._renew()

    def _renew(self) -> None:
        """End a window: restart the chains that are stuck from others, and estimate the metric anew."""
        stuck = (self.accepted < 0.1 * self.accepted.median()).tolist()
        free = [chain for chain in range(len(stuck)) if not stuck[chain]]
        draws = Draws(*(torch.stack(values)[:, free] for values in zip(*self.window, strict=True)))
        if draws.x.shape[0] * draws.x.shape[1] >= 8 and float(self.accepted.max()) > 1:
            self.metric = estimate(self.density, draws, self.metric.part)
            self.width = self.metric.widest(draws.x.flatten(0, 1))
        self._move_to(self.x[[free[k % len(free)] if stuck[k] else k for k in range(len(stuck))]])
        self.ends, self.window, self.log_steps, self.since_renewal = self.ends[1:], [], [], 0
        self.accepted = torch.zeros_like(self.energy)
        self.step_size = min(self.step_size * (4 if self.ends else 1), _LONGEST_STEP)
        self._find_step_size()


def _start(density: Density, given: dict[str, Tensor]) -> tuple[Tensor, LowRank]:
    """A vector at which the density is finite, near the coefficients' mode; and the low-rank part there."""
    x, part = density.valid_start(given), LowRank.identity(density.centre[: density.split])
    with contextlib.suppress(*FAILURES):
        mode, part, _ = find_mode(density, x, part, FLOOR, tol=1.0, steps=10)
        # The search took the prior for white.
        if density.fault(mode.x) is None:
            x = mode.x
    return x, part


def _scattered(density: Density, start: Tensor, part: LowRank, count: int) -> Tensor:
    noise, split = torch.randn(count, density.size, dtype=start.dtype, device=start.device), density.split
    return start + density.spread * torch.cat([part.power(noise[:, :split], -0.5), noise[:, split:] / 2], 1)
