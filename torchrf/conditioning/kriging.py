"""A kernel bound to observations: the float64 machinery behind a posterior, in terms of functionals."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move, precise_device
from torchrf._core.execution import readable
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf._core.point_sets import PointSets
from torchrf.conditioning.covariates import CovariateFunction, Covariates, column_order
from torchrf.conditioning.observation import Observation, check_operator, stated_dtype
from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.solver import Solver
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.system import Coefficients, System
from torchrf.conditioning.solvers.term import TermSystem
from torchrf.conditioning.solvers.variances import variance_by_tiles
from torchrf.conditioning.sphere import on_surface, query_operator, refuse_lonlat
from torchrf.conditioning.terms import find_term
from torchrf.conditioning.trend import Drift, checked_mean
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.covariance.mean import Mean
from torchrf.covariance.normal_form import summands
from torchrf.covariance.sites import Sites
from torchrf.domains import FiniteDomain, Grid, LonLatGrid
from torchrf.field.queries import apply_operator, query_points, query_sets
from torchrf.io import stored
from torchrf.kernels import NuggetKernel, freeze
from torchrf.operators import Functionals, Operator, functionals, scalar_parts


@stored(
    "conditioning/kriging",
    objects="kernel observations drift solver",
    numbers="dim [batch_shape] term? separate outputs?",
    text="dtype",
    mixed="given_mean",
    defaults={"term": None, "separate": False, "outputs": None},
)
class Kriging:
    """Reads the kernel, the operators and the mean as they are now on each call, so nothing goes stale.

    The factorisation is reused for as long as they give the same matrix. `observed` lists the observations'
    functionals in order; data are `(..., n)` over those, less the prior mean.

    Attributes:
        term: The kernel's `summands` that are predicted, without mean and drift; None for the whole field.
        separate: Whether a term's data are values at distinct points.
        outputs: The kernel's, if it has several.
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
        self.term: list[int] | None = None
        self.separate = False
        self.dim = observations[0].x.shape[1]
        stated = [item.dtype for item in observations if item.dtype is not None]
        self.dtype = max(stated, key=lambda kind: kind.itemsize, default=torch.float64)
        covariance = freeze(kernel, device=self.device)
        covariance.check_dimension(self.dim)
        self.outputs = covariance.outputs
        self.observations = [item._for_outputs(self.outputs) for item in on_surface(covariance, observations)]
        observed = self.observed()
        self.given_mean = checked_mean(mean, observed.points.detach(), self.outputs)
        self.drift = self._new_drift(drift, covariance, observed)
        self.solver = Solver(solver, tol, memory_limit, self.drift.resolution)
        shapes = [item._flat_values().shape[:-1] for item in self.observations]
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
        """Where it computes."""
        return precise_device(self.observations[0].x.device)

    def result(self, values: Tensor, *queries: Any) -> Tensor:
        """Values as a user gets them: on the data's device, in their dtype, or the queries' where that is wider."""
        stated = [x.dtype if isinstance(x, FiniteDomain) else stated_dtype(x) for x in queries]
        dtype = max([self.dtype, *[kind for kind in stated if kind]], key=lambda kind: kind.itemsize)
        return move(values, self.observations[-1].device, dtype)

    def _new_drift(self, given: Any, covariance: Covariance, observed: FunctionalList) -> Drift:
        epsilon = max(torch.finfo(item.x.dtype).eps for item in self.observations)
        drift = Drift(given, covariance.drift_degree, observed, epsilon, self.outputs)
        values = self._covariates()
        if values.shape[1]:
            tables = [item.covariates for item in self.observations if item.covariates is not None]
            epsilon = max(torch.finfo(table.dtype).eps for table in tables)
            drift.add_covariates(observed, values, self._covariate_names, epsilon)
        return drift

    @property
    def _covariate_names(self) -> list[str] | None:
        return next((item.covariate_names for item in self.observations if item.covariate_names), None)

    def _covariates(self) -> Tensor:
        """Those of all the data, `(n, q)`."""
        names, items = self._covariate_names, self.observations
        return torch.cat(
            [item._flat_covariates()[:, column_order(item.covariate_names, names)] for item in items]
        )

    @property
    def prior_mean(self) -> Mean:
        given = self.given_mean
        return Mean(given.squeeze() if isinstance(given, Tensor) else given, self.outputs)

    @property
    def target_mean(self) -> Mean:
        """The prior mean of what is predicted."""
        return self.prior_mean if self.term is None else Mean(0.0, self.outputs)

    def of_term(self, term: Any) -> "Kriging":
        """A view that predicts one term of the kernel, and shares the solver."""
        view = copy.copy(self)
        view.term, view.drift = find_term(self.kernel, term), copy.copy(self.drift)
        view.drift.muted, observed = True, self.observed()
        view.separate = observed.is_values and len(distinct(observed.points)[0]) == len(observed)
        return view

    def for_targets(self, system: System) -> System:
        """The system as what is predicted sees it."""
        if self.term is None:
            return system
        view = TermSystem(system, self.term, self.separate)
        return system.of_term(view.contrasts.covariance) if isinstance(system, SparseSystem) else view

    def require_variance(self, *targets: Functionals) -> None:
        """Refuse a term that is fixed only up to a polynomial, unless all the targets remove that."""
        if self.term is None:
            return
        parts = summands(self.frozen())
        degree = max(parts[place].drift_degree for place in self.term)
        orders = [sum(index) for at in targets for stencil in at.stencils for index in stencil.weights]
        if min(orders, default=0) <= degree:
            raise ValueError(
                f"this term is fixed only up to a polynomial of degree {degree}, which the drift takes up, so it "
                "has a mean but no variance and no paths; use the whole posterior, or the other terms"
            )

    def frozen(self) -> Covariance:
        covariance = freeze(self.kernel, device=self.device)
        if covariance.outputs != self.outputs:
            raise ValueError("the kernel's number of outputs has changed; condition on the data again")
        return covariance

    def modules(self) -> Any:
        """One module that holds the `kernel` and, if it is a module, the `mean`."""
        holder = gpytorch.Module()
        holder.kernel = self.kernel
        if isinstance(self.given_mean, torch.nn.Module):
            holder.mean = self.given_mean
        return holder

    def observed(self) -> FunctionalList:
        return FunctionalList([part for item in self.observations for part in item._functionals()])

    def noise(self) -> Tensor:
        return torch.cat([item._flat_noise() for item in self.observations])

    def problem(self, covariance: Covariance | None = None) -> Problem:
        """The matrix's ingredients, for the kernel as it is or for another covariance."""
        observed, noise = self.observed(), self.noise()
        covariance = self.frozen() if covariance is None else covariance
        given, degree = self.drift.asked()
        if self.drift.degree != max(degree, covariance.drift_degree):
            # A part of the kernel was replaced by one that implies another polynomial.
            old, self.drift = self.drift, self._new_drift(given, covariance, observed)
            self.drift.source, self.drift.muted = old.source, old.muted
            self.solver.resolution = self.drift.resolution
        return Problem(covariance, observed, noise, self.design(observed))

    def design(self, observed: FunctionalList) -> Tensor:
        """The drift's functions and covariates on all the data, `(n, p)`."""
        return self.drift.on_data(observed, self._covariates())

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
        system, fit = self.solver.fit(problem, self.data(problem.observed))
        return self.for_targets(system), fit

    def mean(
        self, targets: Functionals, covariates: Tensor | None = None, sets: PointSets | None = None
    ) -> Tensor:
        (system, fit), design, prior = self.fit(), self.drift(targets, covariates), self.target_mean(targets)
        return system.evaluate(fit, targets, design, sets) + (prior if sets is None else sets.own(prior))

    def _system_for(self, problem: Problem, columns: int) -> System:
        system = self.solver.system_for(problem, columns)
        if isinstance(system, SparseSystem):
            # Its tiles are fitted to the data, and the variance shares them with the mean.
            return self.solver.fit(problem, self.data(problem.observed))[0]
        return system

    def variance(
        self, targets: Functionals, covariates: Tensor | None = None, sets: PointSets | None = None
    ) -> Tensor:
        self.require_variance(targets)
        system = self.for_targets(self._system_for(self.problem(), len(targets)))
        found = variance_by_tiles(system, targets, self.drift(targets, covariates), self.solver.memory_limit)
        return found if sets is None else sets.own(found)

    def covariance(
        self, a: Functionals, b: Functionals, of_a: Tensor | None = None, of_b: Tensor | None = None
    ) -> Tensor:
        problem = self.problem()
        self.solver.contrasts(problem)
        # The sparse solver checks its own share.
        rows = 0 if self.solver.is_sparse(problem) else len(problem.observed)
        count = len(a) * len(b) + (len(a) + len(b)) * rows
        size = 24 * count * math.prod(problem.covariance.batch_shape)
        require_memory(size, self.solver.memory_limit, "this covariance", "use variance, or fewer points")
        self.require_variance(a, b)
        system = self.for_targets(self._system_for(problem, len(b)))
        design = self.drift(a, of_a)
        if a is not b:
            return system.covariance(a, design, b, self.drift(b, of_b))
        matrix = system.covariance(a, design, a, design)
        matrix = (matrix + matrix.mT) / 2
        return matrix - torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).clamp_max(0))

    def log_likelihood(self) -> Tensor:
        problem = self.problem()
        return self.solver.log_likelihood(problem, self.data(problem.observed))

    def points(self, x: Any, name: str = "x") -> Tensor:
        """A user's points or Grid as points on `device`."""
        refuse_lonlat(self.observations, x, name)
        points = query_points(x, self.dim, self.device, name)
        if not (readable(points) and any(isinstance(part, NuggetKernel) for part in self.kernel.modules())):
            return points
        # A point that is a datum's up to rounding shares its nugget.
        single = any(item.x.dtype == torch.float32 for item in self.observations)
        placed = Sites(
            torch.cat([item.x.to(self.device) for item in self.observations]), single=single
        ).placed(points)
        return points if torch.equal(placed, points.to(placed.dtype)) else placed

    def targets(self, points: Tensor, op: Operator | None) -> Functionals:
        """A scalar operator at points. Without one, all outputs of each point in turn."""
        points = points.to(self.device)
        op = query_operator(self.frozen, self.observations, points, op)
        if op is None:
            return Functionals.interleaved(points, self.outputs).to(torch.float64)
        part = scalar_parts(op, self.dim, self.outputs)
        if isinstance(part, list):
            raise ValueError(
                "covariance takes scalar operators; ask for each Partial of a Gradient, or each Component"
            )
        return functionals(points, part).to(torch.float64)

    def at(self, function: Callable[..., Tensor], x: Any, op: Operator | None) -> Tensor:
        """`function` of a user's points and operator, shaped and typed as a Path would give it."""
        check_operator(op)
        return self._applied(function, x, self.points(x), op, ())

    def predict(self, x: Any, op: Operator | None, covariates: Any, variance: bool) -> Tensor:
        """`at` for `mean` or `variance`, whose points may have covariates and leading axes; see `apply_operator`."""
        check_operator(op)
        points, listed, batch = query_sets(x, self.points), x, self.batch_shape
        if variance and points.dim() > 2:
            # It does not depend on the data.
            batch = self.frozen().batch_shape
        if covariates is not None and points.dim() > 2:
            sets = PointSets(batch, points.shape)
            listed = sets.flatten(points, 1)
            if not callable(covariates):
                covariates = _listed_covariates(as_real(covariates, "covariates"), points, sets)
        each, moment = (
            iter(self.covariates_at(listed, op, covariates)),
            self.variance if variance else self.mean,
        )
        return self._applied(lambda targets, *sets: moment(targets, next(each), *sets), x, points, op, batch)

    def _applied(
        self,
        function: Callable[..., Tensor],
        x: Any,
        points: Tensor,
        op: Operator | None,
        batch: tuple[int, ...],
    ) -> Tensor:
        op = query_operator(self.frozen, self.observations, points.flatten(0, -2), op)

        def evaluate(at: Functionals, *sets: PointSets) -> Tensor:
            return function(at.to(torch.float64), *sets)

        shape = x.shape if isinstance(x, FiniteDomain) else None
        return self.result(apply_operator(evaluate, points, op, shape, self.outputs, batch), x)

    def needs_covariates(self, given: Any, name: str = "covariates") -> Covariates | None:
        """The data's covariates, if a prediction needs some. Absent and unwanted ones are refused."""
        if self.term is not None:
            return None
        known = self.drift.covariates
        if known is None and given is not None:
            raise ValueError(f"{name} were given, but the data have none; give them to Observation too")
        if known is not None and given is None:
            raise ValueError(
                f"{name} are missing: the data have {known.names or len(known)}, so a prediction needs "
                f"their values at its own points, as {name}="
            )
        return known

    def covariates_at(
        self, x: Any, op: Operator | None, given: Any, name: str = "covariates"
    ) -> list[Tensor | None]:
        """A user's covariates at their points: `(t, q)` for each of the operator's components."""
        found = scalar_parts(op, self.dim, self.outputs)
        parts: list[Any] = found if isinstance(found, list) else [found]
        known = self.needs_covariates(given, name)
        if known is None:
            return [None] * len(parts)
        points = self.points(x)
        if callable(given):
            function = CovariateFunction(given, points[:8].detach().to(torch.float64))
            each = [functionals(points, part).to(torch.float64) for part in parts]
            return [known.checked(function(targets.without_outputs())) for targets in each]
        # All outputs share one table.
        last = (self.dim,) if isinstance(found, list) and op is not None and op.order else ()
        shapes = [(len(points),), *([x.shape] if isinstance(x, Grid | LonLatGrid) else [])]
        values = known.read(given, *[(*shape, *last) for shape in shapes])
        return [*values.unbind(1)] if last else [values] * len(parts)


def _listed_covariates(values: Tensor, points: Tensor, sets: PointSets) -> Tensor:
    if values.shape[: points.dim() - 1] != points.shape[:-1]:
        raise ValueError(
            f"covariates must begin with the shape {tuple(points.shape[:-1])} of the points; got {tuple(values.shape)}"
        )
    return sets.flatten(values, values.dim() + 1 - points.dim())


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
    counts = [0 if item.covariates is None else item.covariates.shape[-1] for item in observations]
    if len(set(counts)) > 1:
        raise ValueError(
            f"all observations must have the same covariates, but their numbers of columns are {counts}; "
            "give zeros where a covariate does not act"
        )
    if all(item.kept is not None and not len(item.x) for item in observations):
        raise ValueError("all data are missing: every row is masked")
    if len(devices := {str(precise_device(item.x.device)) for item in observations}) > 1:
        raise ValueError(f"all observations must be on one device; got {sorted(devices)}")
