"""A kernel bound to observations: the float64 machinery behind a posterior, in terms of functionals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import require_finite
from torchrf._core.devices import precise_dtype
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.conditioning.observation import Observation, check_operator, stated_dtype
from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.solver import Solver
from torchrf.conditioning.solvers.system import Coefficients, System
from torchrf.conditioning.solvers.variances import variance_by_tiles
from torchrf.conditioning.trend import Drift, checked_mean
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.mean import Mean
from torchrf.domains import FiniteDomain, Grid
from torchrf.field.queries import apply_operator, query_points
from torchrf.io import stored
from torchrf.kernels import freeze
from torchrf.operators import Functionals, Operator, functionals


@stored(
    "conditioning/kriging",
    objects="kernel observations drift solver",
    numbers="dim [batch_shape]",
    text="dtype",
    mixed="given_mean",
)
class Kriging:
    """Reads the kernel, the operators and the mean as they are now on each call, so nothing goes stale.

    The factorisation is reused for as long as they give the same matrix. `observed` lists the observations'
    functionals in order; data are `(..., n)` over those, less the prior mean.
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        observations: Sequence[Observation],
        mean: Any = None,
        drift: Any = None,
        solver: str = "auto",
        tol: float = 1e-8,
        memory_limit: float = MEMORY_LIMIT,
    ) -> None:
        _check_arguments(kernel, observations)
        self.kernel, self.observations = kernel, list(observations)
        self.dim = observations[0].x.shape[1]
        stated = [item.dtype for item in observations if item.dtype is not None]
        self.dtype = max(stated, key=lambda kind: kind.itemsize, default=precise_dtype(self.device))
        covariance, observed = self.frozen(), self.observed()
        covariance.check_dimension(self.dim)
        self.given_mean = checked_mean(mean, observed.points.detach())
        self.drift = Drift(drift, covariance.drift_degree, observed, self._epsilon)
        self.solver = Solver(solver, tol, memory_limit, self.drift.resolution)
        shapes = [item._flat_values().shape[:-1] for item in observations]
        prior = observed.map(self.prior_mean)
        require_finite(prior, "mean")
        try:
            self.batch_shape = broadcast_shapes(*shapes, prior.shape[:-1], covariance.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"the leading axes of y, {[tuple(shape) for shape in shapes]}, must broadcast with one "
                f"another and with the kernel's batch_shape, {tuple(covariance.batch_shape)}"
            ) from None

    @property
    def device(self) -> torch.device:
        return self.observations[0].x.device

    @property
    def _epsilon(self) -> float:
        return max(torch.finfo(item.x.dtype).eps for item in self.observations)

    @property
    def prior_mean(self) -> Mean:
        given = self.given_mean
        return Mean(given.reshape(()) if isinstance(given, Tensor) else given)

    def frozen(self) -> Covariance:
        return freeze(self.kernel, dtype=precise_dtype(self.device), device=self.device)

    def observed(self) -> FunctionalList:
        return FunctionalList([part for item in self.observations for part in item._functionals()])

    def problem(self, covariance: Covariance | None = None) -> Problem:
        """The matrix's ingredients, for the kernel as it is or for another covariance."""
        observed, noise = self.observed(), torch.cat([item._flat_noise() for item in self.observations])
        covariance = self.frozen() if covariance is None else covariance
        given, degree = self.drift.asked()
        if self.drift.degree != max(degree, covariance.drift_degree):
            # A part of the kernel was replaced by one that implies another polynomial.
            self.drift = Drift(given, covariance.drift_degree, observed, self._epsilon)
            self.solver.resolution = self.drift.resolution
        return Problem(covariance, observed, noise, observed.map(self.drift, dim=0))

    def data(self, observed: FunctionalList) -> Tensor:
        """The observed values less the prior mean, `(..., n)`."""
        values = [item._flat_values() for item in self.observations]
        shape = broadcast_shapes(*[item.shape[:-1] for item in values])
        return torch.cat([item.expand(*shape, -1) for item in values], -1) - observed.map(self.prior_mean)

    def system(self) -> System:
        """The factorised system, for any number of new right-hand sides."""
        return self.solver.system(self.problem())

    def fit(self, covariance: Covariance | None = None) -> tuple[System, Coefficients]:
        """The system, and the function that fits the observed data."""
        problem = self.problem(covariance)
        return self.solver.fit(problem, self.data(problem.observed))

    def mean(self, targets: Functionals) -> Tensor:
        system, fit = self.fit()
        return system.evaluate(fit, targets, self.drift(targets)) + self.prior_mean(targets)

    def variance(self, targets: Functionals) -> Tensor:
        system = self.solver.system_for(self.problem(), len(targets))
        return variance_by_tiles(system, targets, self.drift(targets), self.solver.memory_limit)

    def covariance(self, a: Functionals, b: Functionals) -> Tensor:
        problem = self.problem()
        count = len(a) * len(b) + (len(a) + len(b)) * len(problem.observed)
        size = 24 * count * math.prod(problem.covariance.batch_shape)
        require_memory(size, self.solver.memory_limit, "this covariance", "use variance, or fewer points")
        system = self.solver.system_for(problem, len(b))
        if a is not b:
            return system.covariance(a, self.drift(a), b, self.drift(b))
        design = self.drift(a)
        matrix = system.covariance(a, design, a, design)
        matrix = (matrix + matrix.mT) / 2
        return matrix - torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).clamp_max(0))

    def log_likelihood(self) -> Tensor:
        problem = self.problem()
        return self.solver.dense_system(problem).log_likelihood(self.data(problem.observed))

    def points(self, x: Any, name: str = "x") -> Tensor:
        """A user's points or Grid as float64 points on the data's device."""
        return query_points(x, self.dim, self.device, name)

    def targets(self, points: Tensor, op: Operator | None) -> Functionals:
        return functionals(points, op).to(precise_dtype(self.device))

    def result_dtype(self, *queries: Any) -> torch.dtype:
        """The data's dtype, or the queries' where that is wider."""
        stated = [x.dtype if isinstance(x, FiniteDomain) else stated_dtype(x) for x in queries]
        return max([self.dtype, *[kind for kind in stated if kind]], key=lambda kind: kind.itemsize)

    def at(self, function: Callable[[Functionals], Tensor], x: Any, op: Operator | None) -> Tensor:
        """`function` of a user's points and operator, shaped and typed as a Path would give it."""
        check_operator(op)
        dtype, shape = precise_dtype(self.device), x.shape if isinstance(x, Grid) else None
        values = apply_operator(lambda at: function(at.to(dtype)), self.points(x), op, shape)
        return values.to(self.result_dtype(x))


def _check_arguments(kernel: Any, observations: Sequence[Any]) -> None:
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be a gpytorch.kernels.Kernel; got {type(kernel).__name__}")
    if not observations:
        raise ValueError("at least one observation is needed, such as Observation(x, y)")
    for item in observations:
        if not isinstance(item, Observation):
            raise TypeError(
                f"observations must be Observation(x, y) objects, one per argument; got {type(item).__name__}"
            )
    if len(dims := {item.x.shape[1] for item in observations}) > 1:
        raise ValueError(f"all observations' x must have one dimension; got {sorted(dims)}")
    if len(devices := {str(item.x.device) for item in observations}) > 1:
        raise ValueError(f"all observations must be on one device; got {sorted(devices)}")
