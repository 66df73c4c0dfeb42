"""What all solutions share: a kernel conditioned on the equations at the points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.checks import as_real, as_shape
from torchrf._core.devices import move_like, precise_generator
from torchrf._core.execution import full_precision
from torchrf._core.memory import chunks, require_memory
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.sampling.corrected import FittedBasis
from torchrf.conditioning.solvers.system import System
from torchrf.field import Path
from torchrf.io import stored
from torchrf.operators import Functionals, Operator
from torchrf.spde._conditions import Condition, joined
from torchrf.spde._noise import Noise
from torchrf.spde._posedness import Equations


@stored(
    "report/spde", numbers="num_equations=rows condition jitter misfit num_samples? damped_modes residual?"
)
@dataclass(frozen=True)
class SolutionReport:
    """How a stochastic PDE was solved.

    Attributes:
        rows: The number of equations, those on the boundary included.
        condition: An estimate of the kernel matrix's condition number.
        jitter: The share of its diagonal that was added to a numerically singular matrix.
        misfit: How far the solution is from satisfying the equations at the points, relative to their size.
        num_samples: How many samples means and variances are estimated from; None where they are exact.
        damped_modes: How many spurious growing modes of a parabolic problem were made to decay.
        residual: Like `misfit`, but the RMS between the inner points. Only an elliptic problem has it.

    Examples:
        >>> import torchrf as rf
        >>> rf.spde.interpolate(rf.MaternKernel(), [0.0, 0.5, 1.0], rf.MaternKernel()).report.rows
        3
    """

    rows: int
    condition: float
    jitter: float
    misfit: float
    num_samples: int | None = None
    damped_modes: int = 0
    residual: float | None = None


@stored("basis/collocation")
class DataBasis(FittedBasis):
    """Fits to data. For many paths it is cheaper to solve once for each target than once for each path."""

    def prepare(self, z: Tensor) -> Any:
        return z if math.prod(z.shape[:-1]) > 4 * self.size else super().prepare(z)

    def evaluate(self, prepared: Any, at: Functionals) -> Tensor:
        if not isinstance(prepared, Tensor):
            return super().evaluate(prepared, at)
        data = prepared.to(self.system.contrasts.noise.dtype)
        # A parabolic problem's data lie time by time, and a product in another order would copy them.
        first = -2 if data.movedim(-2, 0).is_contiguous() else 0
        data = data.movedim(first, 0)
        values = over_targets(lambda part: data @ self.features(part).contiguous(), at, self.size)
        return values.movedim(0, first)


def over_targets(function: Callable[[Functionals], Tensor], at: Functionals, width: int) -> Tensor:
    """`function(at)`, `(..., t)`, in blocks whose kriging weights, `width` for each target, stay small."""
    pieces = [function(at[rows]) for rows in chunks(len(at), width // 8 + 1, at.points.device)]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


@stored("spde/collocation", objects="_boundary _inside _noise _kriging", numbers="_size _edge")
class Collocation:
    """A random function fitted to boundary conditions and to random data inside, in that order."""

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        boundary: list[Condition],
        inside: Condition,
        noise: Noise,
        memory_limit: float,
    ) -> None:
        self._boundary, self._inside, self._noise = boundary, inside, noise
        observations = [condition.observation for condition in (*boundary, inside)]
        self._kriging = Kriging(kernel, observations, solver="dense", memory_limit=memory_limit)
        if self._kriging.batch_shape:
            raise ValueError(
                f"kernel has the batch_shape {tuple(self._kriging.batch_shape)}; solve for one member at a time"
            )
        self._size = sum(len(observation.x) for observation in observations)
        self._edge = self._size - len(inside.observation.x)

    def __repr__(self) -> str:
        kernel = type(self._kriging.kernel).__name__
        return f"{type(self).__name__}({kernel}, {self._size - self._edge} + {self._edge} points)"

    @full_precision
    def power(self, x: Any, op: Operator | None = None) -> Tensor:
        """The method's own error bar at points or on a Grid, `(n,)`: Ye's power function (4.7), (5.5).

        It is the standard deviation of the error if the true solution were a path of the kernel, and it bounds
        the error of any solution in units of its native-space norm. It does not depend on the noise. For a
        parabolic problem it covers interpolation in space at one time, not what accumulates over the steps.
        """

        def root(at: Functionals) -> Tensor:
            variance = self._kriging.variance(at)
            return torch.where(variance > 0, variance, 1).sqrt() * (variance > 0)

        return self._kriging.at(root, x, op)

    def error_probability(self, x: Any, epsilon: Any, op: Operator | None = None) -> Tensor:
        """P(|error| ≥ ε) = erfc(ε / (√2 power(x))), Ye's (4.10) and (5.4). `epsilon` broadcasts against it."""
        epsilon = as_real(epsilon, "epsilon")
        if not bool((epsilon > 0).all()):
            raise ValueError(f"epsilon must be positive, got {epsilon.min():g}")
        power = self.power(x, op)
        return torch.erfc(move_like(epsilon, power) / (math.sqrt(2) * torch.where(power > 0, power, 1))) * (
            power > 0
        )

    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Path:
        """Independent solutions, constant in all parameters.

        Their values are `(*sample_shape, n)`, or `(*sample_shape, len(times), n)` for a parabolic problem.
        """
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    @full_precision
    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Path:
        """Like `sample`, but gradients reach the operator, the kernels and the data."""
        shape, system = as_shape(sample_shape), self._kriging.system()
        data = self._kriging.result(self._draw(system, math.prod(shape), precise_generator(generator)))
        return Path(DataBasis(system, self._kriging.drift.frozen()), data.reshape(*shape, *data.shape[1:]))

    def _draw(self, system: System, count: int, generator: torch.Generator | None) -> Tensor:
        """The data of `count` solutions, `(count, ..., equations)`."""
        raise NotImplementedError

    def _require_room(self, numbers: int, what: str, remedy: str = "draw them in batches") -> None:
        require_memory(8 * numbers, self._kriging.solver.memory_limit, what, remedy)

    def _fitted(self, system: System, inside: Tensor, x: Any, op: Operator | None) -> Tensor:
        """The functions that meet the boundary data and these inner values `(..., n)`, at a user's points."""
        fit = system.coefficients(joined(self._boundary_values(), inside))
        return self._kriging.at(lambda at: system.evaluate(fit, at, self._kriging.drift(at)), x, op)

    def _equations(self, system: System) -> Equations:
        return Equations(system, self._kriging.drift, self._kriging.observed())

    def _boundary_values(self) -> Tensor:
        return torch.cat([self._noise.zeros[:0], *(condition.values() for condition in self._boundary)])

    def _weights(self, system: System, at: Functionals) -> Tensor:
        """The matrix `(t, equations)` from data to the targets."""
        return system.weights(at, self._kriging.drift(at))

    def _checked_report(self, system: System, inside: Tensor, **more: Any) -> SolutionReport:
        """Refuse repeated points that disagree, and measure how well data with these inner values are met."""
        data, solver = joined(self._boundary_values(), inside), self._kriging.solver
        first, equations = solver.partition.first, self._equations(system)
        # An inner point that repeats a Dirichlet point gives way to it.
        yields = (first < self._edge) & (torch.arange(self._size, device=first.device) >= self._edge)
        clashes = (((data - data[:, first]).abs() > 1e-6 * data.abs().max()).any(0) & ~yields).nonzero()
        if len(clashes):
            point = equations.observed.points[int(clashes[0])].tolist()
            raise ValueError(
                f"the point {point} is given twice, with different values; remove one of the two"
            )
        misfit = equations.misfit(data[:, first])
        assert solver.factorisation is not None
        return SolutionReport(self._size, solver.factorisation.condition, system.jitter, misfit, **more)
