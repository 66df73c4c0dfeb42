"""Problems without time: stochastic interpolation (Ye's A1) and elliptic equations (A2)."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT
from torchrf.conditioning.solvers.system import System
from torchrf.io import stored
from torchrf.operators import Functionals, Operator
from torchrf.spde._collocation import Collocation, SolutionReport, over_targets
from torchrf.spde._conditions import Condition, boundary_conditions, checked_operator, checked_points, joined
from torchrf.spde._noise import as_noise
from torchrf.spde._posedness import LARGEST_MISFIT, require_unique, warn_if_unresolved

NUM_SAMPLES = 2**14

Transform = Callable[[Tensor, Tensor], Tensor]


@stored("spde/solution")
class Solution(Collocation):
    """A random function û(x) = k(x)ᵀK⁻¹f, fitted to random data f. `interpolate` and `elliptic` make one.

    It follows its kernel, operators, noise and data as they train, and factorises again only when the matrix
    has changed. Results are computed in float64 and returned in the dtype of the points.

    Examples:
        >>> import torchrf as rf
        >>> u = rf.spde.interpolate(rf.MaternKernel(), [0.0, 0.5, 1.0], noise=rf.scaled(rf.MaternKernel(), 4.0))
        >>> round(u.variance([0.5]).item(), 4), u.sample((7,))([0.1, 0.2]).shape
        (4.0, torch.Size([7, 2]))
    """

    @property
    def report(self) -> SolutionReport:
        """How the system was solved, and whether the moments are exact."""
        return self._check()

    @full_precision
    def mean(self, x: Any, op: Operator | None = None) -> Tensor:
        """E[(op û)(x)] at points or on a Grid, `(n,)`. `Gradient()` adds a last axis of size d."""
        return self._fitted(self._kriging.system(), self._inside.values() + self._noise.mean(), x, op)

    @full_precision
    def variance(self, x: Any, op: Operator | None = None) -> Tensor:
        """Var[(op û)(x)], the spread that the noise causes; shaped like `mean`. The method's error is `power`."""
        system, covariance = self._kriging.system(), self._noise.covariance()

        def spread(at: Functionals) -> Tensor:
            weights = self._weights(system, at)[:, self._edge :]
            return torch.linalg.vecdot(weights @ covariance, weights).clamp(min=0)

        return self._kriging.at(lambda at: over_targets(spread, at, self._size), x, op)

    @full_precision
    def covariance(self, x1: Any, x2: Any = None) -> Tensor:
        """Cov[û(x1), û(x2)], `(n1, n2)`."""
        kriging, system = self._kriging, self._kriging.system()
        a, b = kriging.points(x1, "x1"), kriging.points(x1 if x2 is None else x2, "x2")
        numbers = len(a) * len(b) + 3 * (len(a) + len(b)) * self._size
        self._require_room(numbers, "this covariance", "use variance, or fewer points")
        left, right = (self._weights(system, kriging.targets(x, None))[:, self._edge :] for x in (a, b))
        return kriging.result(left @ self._noise.covariance() @ right.mT, x1, x2)

    def _draw(self, system: System, count: int, generator: torch.Generator | None) -> Tensor:
        self._require_room(3 * count * self._size, f"drawing {count} solutions at once")
        inside = self._inside.values() + self._noise.sampler()(count, generator)
        return joined(self._boundary_values(), inside)

    @torch.no_grad()
    def _check(self) -> SolutionReport:
        system = self._kriging.system()
        inside = self._inside.values() + next(self._noise.ensemble(4, 0))
        return self._checked_report(
            system, inside, num_samples=self._noise.num_samples, residual=self._residual(system)
        )

    @torch.no_grad()
    def _require_well_posed(self) -> None:
        observed, warned = self._kriging.observed(), False
        if observed.parts[-1].order:
            require_unique(observed)
            warned = self._equations(self._kriging.system()).warn_if_undetermined()
        report = self._check()
        # The other two warnings name the cause better.
        if report.residual is not None and not warned and report.misfit <= LARGEST_MISFIT:
            warn_if_unresolved(report.residual)

    def _residual(self, system: System) -> float | None:
        """The worse of two solutions: that without noise, and the response to the noise's smooth part."""
        equations, edge = self._equations(system), self._boundary_values()
        if not equations.interior.order:
            return None
        data = torch.stack([joined(edge, self._inside.values()), joined(0 * edge, self._noise.broad_mode())])
        return equations.residual(data)


@full_precision
def interpolate(
    kernel: gpytorch.kernels.Kernel,
    x: Any,
    noise: Any,
    transform: Transform | None = None,
    *,
    num_samples: int = NUM_SAMPLES,
    generator: torch.Generator | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Estimate a random function u = Γ(·, ϑ), and any operator of it, from its values at points (Ye's A1).

    Args:
        kernel: The kernel to interpolate with. It must be smooth enough for the operators that are asked for.
        x: The points, `(n, d)`.
        noise: ϑ: a kernel, for a centred Gaussian field, or a RandomField.
        transform: Γ, from x `(n, d)` and ϑ `(samples, n)` to `(samples, n)`. Default: ϑ itself.
        num_samples: How many samples estimate means and variances if Γ is not affine in ϑ. Otherwise they are exact.
        generator: Chooses those samples, once.
        memory_limit: Work that needs more bytes at once is refused.

    Examples:
        >>> import torch, torchrf as rf
        >>> noise = rf.ExpansionKernel(lambda x: x)  # ϑ = ζ x, so u = ζ² x² and E u'' = 2
        >>> u = interpolate(rf.MaternKernel(nu=4.5), torch.linspace(0, 1, 15), noise, lambda x, t: t**2)
        >>> round(u.mean([0.5], rf.Laplacian()).item(), 1)
        2.0
    """
    inside = Condition(checked_points(x, "x"), None, 0.0, "x")
    data = as_noise(noise, inside.observation.x, transform, num_samples, generator)
    solution = Solution(kernel, [], inside, data, memory_limit)
    solution._check()
    return solution


@full_precision
def elliptic(
    kernel: gpytorch.kernels.Kernel,
    op: Operator,
    interior: Any,
    boundary: Any,
    forcing: Any = 0.0,
    boundary_values: Any = 0.0,
    boundary_op: Any = None,
    noise: Any = None,
    transform: Transform | None = None,
    *,
    num_samples: int = NUM_SAMPLES,
    generator: torch.Generator | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Solve P u = f + Γ(x, ϑ) inside and B u = g on the boundary, by symmetric collocation (Ye's A2).

    Args:
        kernel: The kernel that solutions are built from. Its smoothness ν must exceed the order of `op`.
        op: P, such as `-Laplacian()` or `Elliptic(A, b, c)`.
        interior: The points where the equation holds, `(n, d)`.
        boundary: The points where the boundary condition holds, `(m, d)`.
        forcing: f: a number, a tensor `(n,)` or a function of x.
        boundary_values: g: a number, a tensor `(m,)` or a function of x.
        boundary_op: B. Default: Dirichlet. Neumann is `Directional(domain.normal(boundary))`, and Robin adds
            `c * Identity()` to it. For mixed conditions give a list, with lists for `boundary` and
            `boundary_values`.
        noise: ϑ: a kernel, for a centred Gaussian field, or a RandomField.
        transform: Γ, from x `(n, d)` and ϑ `(samples, n)` to `(samples, n)`. Default: ϑ itself.
        num_samples: How many samples estimate means and variances if Γ is not affine in ϑ. Otherwise they are exact.
        generator: Chooses those samples, once.
        memory_limit: Work that needs more bytes at once is refused.

    Raises:
        SmoothnessError: If the kernel is too rough for the operators.
        ValueError: If boundary data are missing, or the problem is singular.

    Warns:
        AccuracyWarning: If the system is too ill-conditioned to satisfy the equations within 0.1%, if the
            equations hardly determine the solution, or if it misses them grossly between the points.

    Examples:
        >>> import torchrf as rf
        >>> line = rf.Box(0, 1)  # −u'' = 8, so u = 4 x (1 − x)
        >>> u = elliptic(rf.MaternKernel(nu=4.5), -rf.Laplacian(), line.interior(30), line.boundary(2), 8.0)
        >>> round(u.mean([0.5]).item(), 3)
        1.0
    """
    points = checked_points(interior, "interior")
    inside = Condition(points, checked_operator(op, "op", points.shape[1]), forcing, "forcing")
    conditions = boundary_conditions(op, points, boundary, boundary_values, boundary_op)
    data = as_noise(noise, inside.observation.x, transform, num_samples, generator)
    solution = Solution(kernel, conditions, inside, data, memory_limit)
    solution._require_well_posed()
    return solution
