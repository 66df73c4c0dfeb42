"""Parabolic equations (Ye's A3): collocation in space, and a linear stochastic system in time."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.checks import as_constant, require_finite
from torchrf._core.execution import full_precision, readable
from torchrf._core.memory import MEMORY_LIMIT, chunks
from torchrf.conditioning.solvers.system import System
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.operators import Functionals, Operator
from torchrf.spde._collocation import Collocation, SolutionReport, over_targets
from torchrf.spde._conditions import (
    Condition,
    Values,
    boundary_conditions,
    checked_operator,
    checked_points,
    joined,
)
from torchrf.spde._modes import OperatorModes
from torchrf.spde._noise import as_noise, gaussian_sampler
from torchrf.spde._posedness import on_lines
from torchrf.spde._stepping import SCHEMES, Step, equal_runs, march, within_step, within_step_share

# Noise with jumps is stepped so finely that at most this share of the variance is drawn as Gaussian. A mode of rate λ
# has the share (λ dt)² / 12, and loses six times that share of its kurtosis.
GAUSSIAN_SHARE = 0.005
MOST_SUBSTEPS = 1024


@stored("spde/evolution", objects="_op _forcing _modes?", tensors="times", numbers="_runs", text="scheme")
class Evolution(Collocation):
    """The random solution of a parabolic equation at given times. `parabolic` makes one.

    It follows its kernel, operators, noise and data as they train. Results are computed in float64 and returned
    in the dtype of the points.

    Attributes:
        times: The times, `(k,)`. The first is the start.
        scheme: How it steps from one to the next.

    Examples:
        >>> import torch, torchrf as rf
        >>> line, kernel = rf.Box(0, 1), rf.MaternKernel(nu=3.5)
        >>> u = parabolic(kernel, -rf.Laplacian(), line.interior(9), [0, 1], 0.0, [0, 0.1, 0.2], noise=kernel)
        >>> u.variance([0.3, 0.5]).shape, u.sample((5,))([0.3, 0.5]).shape
        (torch.Size([3, 2]), torch.Size([5, 3, 2]))
    """

    def __init__(self, op: Operator, forcing: Values, times: Tensor, scheme: str, *collocation: Any) -> None:
        super().__init__(*collocation)
        self.times, self.scheme = times, scheme
        self._op, self._forcing, self._runs = op, forcing, equal_runs(times)
        self._modes: OperatorModes | None = None

    @property
    def report(self) -> SolutionReport:
        """How the system was solved, and how many spurious modes were damped."""
        return self._check()

    @full_precision
    def mean(self, x: Any, op: Operator | None = None) -> Tensor:
        """E[(op u)(t, x)] at points or on a Grid, `(len(times), n)`. `Gradient()` adds a last axis of size d."""
        system = self._kriging.system()
        matrix, source = self._dynamics(system)
        states = march(
            self._inside.values(),
            self._runs,
            self._steps(matrix, None),
            lambda step, means: torch.addmm(step.gain @ source, means, step.decay.mT),
        )
        return self._fitted(system, torch.cat(list(states)), x, op)

    @full_precision
    def variance(self, x: Any, op: Operator | None = None) -> Tensor:
        """Var[(op u)(t, x)], shaped like `mean`. It is exact for the scheme, and takes no samples."""
        system = self._kriging.system()
        matrix = self._dynamics(system)[0]
        steps = self._steps(matrix, self._noise.covariance())

        def spread(at: Functionals) -> Tensor:
            weights = self._weights(system, at)[:, self._edge :]
            pieces = [
                torch.linalg.vecdot(weights @ block[rows], weights)
                for block in march(torch.zeros_like(matrix), self._runs, steps, Step.of_covariances)
                for rows in chunks(len(block), weights.numel(), block.device)
            ]
            return torch.cat(pieces).clamp(min=0)

        return self._kriging.at(lambda at: over_targets(spread, at, self._size), x, op)

    def _draw(self, system: System, count: int, generator: torch.Generator | None) -> Tensor:
        self._require_room(count * len(self.times) * self._size, f"drawing {count} solutions at once")
        edge, states = self._boundary_values(), self._states(system, count, generator)
        if torch.is_grad_enabled():
            return joined(edge, torch.stack(list(states), 1))
        # Each time's values lie together, as they are made.
        data = edge.new_empty(len(self.times), count, self._size)
        for values, state in zip(data, states, strict=True):
            torch.cat([edge.expand(count, -1), state], 1, out=values)
        return data.transpose(0, 1)

    def _states(self, system: System, count: int, generator: torch.Generator | None) -> Iterator[Tensor]:
        """The values `(count, n)` of independent solutions at the inner points, time after time."""
        matrix, source = self._dynamics(system)
        covariance, noise = self._noise.covariance(), self._noise
        steps, center = self._steps(matrix, covariance), noise.mean()
        if self._runs:
            noise.warn_if_averaged()
        state, elapsed = self._inside.values().expand(count, -1), 0.0
        yield state
        for interval, repeats in self._runs:
            elapsed += interval * repeats
            substeps = self._substeps(matrix, covariance, interval, elapsed)
            dt, taken = interval / substeps, 0
            step, draw = steps(dt), None if noise.gaussian else noise.increments(dt)
            assert step.spread is not None
            # A field's own draws are the increments of W. What the exact step adds to their average over the
            # step is uncorrelated with them, and is drawn as Gaussian.
            mix = step.gain / math.sqrt(dt)
            if draw is None:
                spread = step.spread
            elif self.scheme == "euler":
                spread = 0 * step.spread
            else:
                spread = within_step(step, covariance, dt)
            # Float64 random numbers would take most of the time, and change the covariance by under 1e-6.
            rest = gaussian_sampler(spread, torch.float32)
            shift, decay = step.gain @ source, step.decay.mT.contiguous()
            for block in chunks(repeats * substeps, state.numel(), state.device):
                size = block.stop - block.start
                kicks = rest(size * count, generator).add_(shift)
                if draw is not None:
                    kicks = torch.addmm(kicks, draw(size * count, generator) - center, mix.mT)
                for kick in kicks.unflatten(0, (size, count)):
                    state, taken = torch.addmm(kick, state, decay), taken + 1
                    if taken % substeps == 0:
                        yield state

    @torch.no_grad()
    def _substeps(self, matrix: Tensor, covariance: Tensor, interval: float, elapsed: float) -> int:
        """Into how many steps to cut an interval, so that the solution at `elapsed` keeps the noise's jumps."""
        if self.scheme == "euler" or not self._noise.has_jumps:
            return 1
        substeps, steps = 1, self._steps(matrix, covariance)
        while True:
            dt = interval / substeps
            share = within_step_share(steps(dt), covariance, dt, elapsed)
            if share <= GAUSSIAN_SHARE:
                return substeps
            if substeps == MOST_SUBSTEPS:
                warn_accuracy(
                    f"times: a step of {interval:.3g} is too long for noise with jumps, so {share:.1%} of the "
                    "variance is drawn as Gaussian, and the skewness and kurtosis are too small. Use more times"
                )
                return substeps
            substeps *= 2

    def _steps(self, matrix: Tensor, covariance: Tensor | None) -> Callable[[float], Step]:
        return functools.lru_cache(8)(functools.partial(SCHEMES[self.scheme], matrix, covariance))

    def _dynamics(self, system: System) -> tuple[Tensor, Tensor]:
        """A and the source in du = (source − A u) dt + dW, for the values at the inner points."""
        at = self._kriging.targets(self._inside.observation.x, self._op)
        weights = self._weights(system, at)
        matrix = weights[:, self._edge :]
        if self._modes is None or (readable(matrix) and not torch.equal(self._modes.matrix, matrix)):
            with torch.inference_mode(False), torch.no_grad():
                self._modes = self._checked_modes(system, at, matrix.detach().clone())
        weights, source = self._modes.repaired(weights, self._forcing() + self._noise.mean())
        return weights[:, self._edge :], source - weights[:, : self._edge] @ self._boundary_values()

    def _checked_modes(self, system: System, at: Functionals, matrix: Tensor) -> OperatorModes:
        require_finite(matrix, "op")
        reaction = on_lines(at, at.points[0])[0]
        if at.order >= 2 and matrix.trace() < reaction.sum() - 0.25 * matrix.diagonal().abs().sum():
            raise ValueError(
                "op has the wrong sign: du = −op u dt runs diffusion backward, which is ill-posed. "
                "The heat equation has op=-Laplacian()"
            )
        units = torch.eye(self._size, dtype=matrix.dtype, device=matrix.device)[self._edge :]
        span = sum(dt * count for dt, count in self._runs) or 1.0
        modes = OperatorModes(matrix, system.coefficients(units).kernel, span, diffusive=at.order >= 2)
        longest = max([dt for dt, _ in self._runs], default=0.0)
        if self.scheme == "euler" and longest > (limit := modes.largest_euler_step()):
            digit = 10 ** (math.floor(math.log10(limit)) - 2)
            raise ValueError(
                f"explicit Euler is unstable with these times: the largest stable step is "
                f"{limit // digit * digit:.3g}, but they have one of {longest:.3g}. Use more times, or the "
                "default scheme, which is stable for any step"
            )
        return modes

    @torch.no_grad()
    def _check(self) -> SolutionReport:
        system = self._kriging.system()
        self._dynamics(system)
        assert self._modes is not None
        # The noise of one step may be rough, but what matters is how much of the solution is missed.
        kicks = next(self._noise.ensemble(4, 0)) * math.sqrt(self._modes.span)
        return self._checked_report(system, self._inside.values() + kicks, damped_modes=self._modes.damped)


@full_precision
def parabolic(
    kernel: gpytorch.kernels.Kernel,
    op: Operator,
    interior: Any,
    boundary: Any,
    initial: Any,
    times: Any,
    boundary_values: Any = 0.0,
    noise: Any = None,
    *,
    scheme: str = "exponential",
    forcing: Any = 0.0,
    boundary_op: Any = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Evolution:
    """Solve du = (f − P u) dt + dW inside, with B u = g on the boundary (Ye's A3).

    W is white in time: Cov(Wₜ(x), Wₛ(y)) = min(t, s) Φ(x, y). Neither f nor g changes with time.

    Args:
        kernel: The kernel that solutions are built from. Its smoothness ν must exceed the order of `op`.
        op: P. The heat equation has `-Laplacian()`.
        interior: The points where the equation holds, `(n, d)`.
        boundary: The points where the boundary condition holds, `(m, d)`.
        initial: u at `times[0]`: a number, a tensor `(n,)` or a function of x.
        times: Increasing times. They are also the steps.
        boundary_values: g: a number, a tensor `(m,)` or a function of x.
        noise: The kernel Φ, or a RandomField whose paths are the increments of W over a unit of time. Its mean
            acts as a forcing. Lévy noise has over dt the law of the cell's volume times dt.
        scheme: `"exponential"` is exact in time, and so stable for any step. `"euler"` is the paper's.
        forcing: f, given like `initial`.
        boundary_op: B, as for `elliptic`. Default: Dirichlet.
        memory_limit: Work that needs more bytes at once is refused.

    Raises:
        SmoothnessError: If the kernel is too rough for the operators.
        ValueError: If boundary data are missing, `op` has the wrong sign, or Euler's step is unstable.

    Examples:
        >>> import torch, torchrf as rf
        >>> x, start = torch.linspace(0, 1, 20)[1:-1], lambda x: torch.sin(torch.pi * x[:, 0])
        >>> u = parabolic(rf.MaternKernel(nu=3.5), -rf.Laplacian(), x, [0, 1], start, [0.0, 0.1])
        >>> round(u.mean([0.5])[-1].item(), 3)  # exp(−π²/10)
        0.373
    """
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {list(SCHEMES)}, got {scheme!r}")
    times = as_constant(times, "times").clone()
    require_finite(times, "times")
    if times.dim() != 1 or len(times) == 0 or not bool((times.diff() > 0).all()):
        raise ValueError("times must be a strictly increasing sequence (k,), whose first entry is the start")
    inside = Condition(checked_points(interior, "interior"), None, initial, "initial")
    points = inside.observation.x
    checked_operator(op, "op", points.shape[1])
    conditions = boundary_conditions(op, points, boundary, boundary_values, boundary_op)
    collocation = kernel, conditions, inside, as_noise(noise, points), memory_limit
    solution = Evolution(op, Values(forcing, points, "forcing"), times, scheme, *collocation)
    solution._check()
    return solution
