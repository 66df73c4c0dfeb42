"""The plan that the four Krylov methods share.

Under `tol` it chooses inducing points S, and a tiled inverse Cholesky factor G of their matrix K (Schäfer, Katzfuss
and Owhadi, 2021). A draw iterates on G K Gᵀ to a bound on its error, which gives weights w ~ N(0, K⁻¹), and the path
is K(x, S) w. Under `iterations=` it is the textbook method, on all points and without G.
"""

import contextlib
from typing import Self

import torch

from torchrf._core.checks import as_count
from torchrf._core.execution import readable
from torchrf._core.memory import require_memory
from torchrf._core.trees import same_values
from torchrf._core.work import OverrunError, spend
from torchrf.covariance import Covariance
from torchrf.covariance.chart import chart_of
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain, Grid
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions import budget, costs
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.krylov.inducing import InducingPoints, choose_inducing_points
from torchrf.expansions.krylov.textbook import TEXTBOOK_JITTER, Steps, TextbookBasis
from torchrf.expansions.krylov.weights import (
    BYTES_PER_WEIGHT,
    DENSE_LIMIT,
    ConvergedBasis,
    Iteration,
    Setup,
    WeightedBasis,
)
from torchrf.io import stored
from torchrf.linalg.approximation import inverse_root_polynomial
from torchrf.linalg.preconditioned import gradient_directions
from torchrf.linalg.recurrence import random_columns, spectral_interval
from torchrf.linalg.tiled_preconditioner import preconditioner_stages
from torchrf.matrices.circulant import Embedding

# The most products in one run by default, and about how many a run takes.
MAX_ITERATIONS, TYPICAL_ITERATIONS = 2000, 12
# Up to this many points a product costs next to nothing, so the iteration runs on to near rounding.
SMALL, SMALL_TOL = 1024, 1e-9
# The conditioning sets of the first preconditioner to be tried. With half as many, the further products cost more.
NEIGHBORS = 128


@stored(
    "expansion/krylov",
    objects="setup rule",
    numbers="num_coefficients rounding [fixed_size] [linear]",
    caches="planned_cache",
)
class Krylov(Expansion):
    """A sampler that touches the kernel matrix through products only."""

    def __init__(self, setup: Setup, rule: Iteration | Steps) -> None:
        self.setup, self.rule = setup, rule
        self.num_coefficients = len(setup.inducing.kept)
        self.rounding = 0.0
        self.planned_cache: WeightedBasis | None = None
        if isinstance(rule, Steps):
            self.fixed_size, self.linear = True, self.method == "chebyshev"
            self.num_coefficients = rule.noise_size(setup)

    @classmethod
    def plan(
        cls,
        request: Request,
        *,
        iterations: int | None = None,
        neighbors: int | None = None,
        max_iterations: int | None = None,
    ) -> tuple[Self, Accuracy]:
        """Plan.

        Args:
            request: The job.
            iterations: Take the textbook form, with this many steps.
            neighbors: The size of the preconditioner's conditioning sets; by default as many as make it work.
            max_iterations: The most products in one run, past which `ToleranceError` is raised.
        """
        if iterations is None:
            return cls._plan_converged(request, neighbors, max_iterations)
        return cls._plan_textbook(request, iterations, 1, neighbors, max_iterations)

    @classmethod
    def _plan_converged(
        cls, request: Request, neighbors: int | None, max_iterations: int | None, sweep: bool = False
    ) -> tuple[Self, Accuracy]:
        limit = MAX_ITERATIONS if max_iterations is None else as_count(max_iterations, "max_iterations")
        neighbors = None if neighbors is None else as_count(neighbors, "neighbors", 0)
        if request.target <= 0:
            raise request.out_of_reach(cls.method, Accuracy(0.0, True), "raise tol, or use float64")
        inducing, accuracy = choose_inducing_points(request, cls.method)
        small = len(inducing.kept) <= SMALL and max_iterations is None
        tol = min(budget.ITERATION * request.target, SMALL_TOL if small else 0.02)
        rule = Iteration(max(tol, 1e-13), limit)
        expansion = cls(_setup(cls.method, inducing, request), rule)
        basis = expansion.planned_cache = expansion._precondition(request, rule, neighbors)
        if sweep:
            rule.directions = gradient_directions(basis.gram.matmul, basis.jitter[:, None])
            expansion.num_coefficients = basis.size = basis.size + rule.directions.shape[-1]
        return expansion, expansion._with_iteration(accuracy, rule)

    @classmethod
    def _plan_textbook(
        cls, request: Request, iterations: int, sweeps: int, *others: int | None
    ) -> tuple[Self, Accuracy]:
        iterations, domain = as_count(iterations, "iterations"), request.domain
        if request.derivatives or any(option is not None for option in others):
            raise ValueError(
                "iterations= gives the textbook form, which takes no derivatives=, neighbors= or max_iterations=; "
                "leave out one or the other"
            )
        if not isinstance(domain, FiniteDomain):
            raise ValueError(
                f"iterations= needs a Grid or a point set; on a {type(domain).__name__} leave it out"
            )
        size = 8 * domain.size * 16 * min(iterations, domain.size)
        require_memory(size, request.memory_limit, f"measuring {iterations} iterations", "take fewer")
        points, every = domain.exact_points, torch.arange(domain.size, device=domain.device)
        sites = FunctionalList.partials(points, 0)
        inducing = InducingPoints(sites, sites[:0], TEXTBOOK_JITTER, every[:0, None], every[:0], every)
        steps = Steps(iterations, sweeps, random_columns(points, 1))
        return cls(_setup(cls.method, inducing, request), steps).measured(request)

    def _precondition(self, request: Request, rule: Iteration, neighbors: int | None) -> ConvergedBasis:
        """Try ever stronger preconditioners, until a trial run on every member converges soon enough."""
        inducing = self.setup.inducing
        places = chart_of(request.members[-1], request.domain).places(inducing.kept.points)
        order, device = inducing.order.cpu().numpy(), inducing.order.device

        def trial(width: int | None, patience: int) -> ConvergedBasis:
            rule.stages = None if width is None else preconditioner_stages(places, order, width, device)
            return self._try(request, rule, patience)

        weaker, strongest = self._preconditioners(request, neighbors)
        for width, patience in weaker:
            try:
                return trial(width, patience)
            except (MemoryLimitError, OverrunError):
                raise
            except ToleranceError:
                continue
        return trial(strongest, rule.max_iterations)

    def _preconditioners(
        self, request: Request, neighbors: int | None
    ) -> tuple[list[tuple[int, int]], int | None]:
        """Numbers of neighbours, each with the steps that it may take; and the last resort, None if it is dense."""
        count = self.num_coefficients
        if neighbors is not None:
            size = 32 * min(3 * neighbors, count) ** 2
            require_memory(size, request.memory_limit, "a tile of the preconditioner", "use fewer neighbors")
            return [], min(neighbors, count)
        if count <= DENSE_LIMIT and 24 * count**2 * len(request.members) <= request.memory_limit:
            return [(NEIGHBORS, 20)], None
        # A row has up to 1.5 times as many weights as neighbours.
        fitting = request.memory_limit / (1.5 * BYTES_PER_WEIGHT * count * len(request.members))
        strongest = int(min(3 * NEIGHBORS, max(NEIGHBORS, fitting)))
        cheap = count <= DENSE_LIMIT or self.setup.gram(request.members[-1]).cheap
        return [(NEIGHBORS, 50)] if cheap and strongest > NEIGHBORS else [], strongest

    def _try(self, request: Request, rule: Iteration, patience: int) -> ConvergedBasis:
        """The last member's basis. Raises `ToleranceError` if any member takes more steps than `patience`."""
        intervals, count = [], self.num_coefficients
        for member in request.members:
            spend(costs.PIVOT * count, "preconditioning")
            basis = ConvergedBasis(member, self.setup, rule)
            noise, whitened = random_columns(basis.jitter[:, None], 1), basis.sampler().whitened
            # The weights are large and cancel, so their size sets what rounding does to a value.
            spread = (basis.factor.rmatmul(noise)[:, 0] * basis.sites.variances(member).abs().sqrt()).norm()
            self.rounding = max(self.rounding, 2 * torch.finfo(noise.dtype).eps * float(spread))
            # Where each product evaluates the kernel, a trial would double the work; every draw checks itself.
            if basis.gram.cheap or count <= DENSE_LIMIT:
                spend(0.0 if basis.gram.embedding else iteration_cost(count, request), "a trial run")
                # Lanczos needs no bounds to draw, so one start will do: traced code checks them again.
                quick = self.method == "lanczos" and count > SMALL
                interval, steps = spectral_interval(whitened, noise, patience, 1 if quick else 4)
                basis.root.spectrum = None if quick else interval
                intervals.append(interval)
                if 6 * steps > rule.max_iterations:
                    # So near the limit, find out now whether a draw would fail.
                    basis.root(whitened, noise, False)
        if len(intervals) == len(request.members):
            lower, upper = min(low for low, _ in intervals) / 1.25, 1.5 * max(high for _, high in intervals)
            with contextlib.suppress(ToleranceError):
                error = budget.POLYNOMIAL * rule.tol
                rule.polynomial = inverse_root_polynomial(lower, upper, error, MAX_ITERATIONS)
                rule.growth_limit = max(2.0, budget.POLYNOMIAL_GROWTH * request.target / rule.tol)
        return basis

    def _with_iteration(self, kriging: Accuracy, rule: Iteration) -> Accuracy:
        increments = kriging.increments and kriging.increments + rule.tol
        return Accuracy(kriging.error + rule.tol + self.rounding, kriging.is_bound, increments)

    def basis(self, covariance: Covariance) -> WeightedBasis:
        if readable(self.setup.inducing.order) and self.planned_cache is not None:
            # Planning has evaluated and factored this matrix, unless the parameters have moved since.
            planned, self.planned_cache = self.planned_cache, None
            if not self.setup.gram(covariance).tiles.learnable() and same_values(planned.kernel, covariance):
                return planned
        if isinstance(self.rule, Steps):
            return TextbookBasis(covariance, self.setup, self.rule)
        return ConvergedBasis(covariance, self.setup, self.rule)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if isinstance(self.rule, Steps):
            basis = self.planned_cache = TextbookBasis(member, self.setup, self.rule)
            return basis.accuracy()
        return self._with_iteration(self.setup.inducing.accuracy(member, request), self.rule)

    def remarks(self) -> str:
        rule, count = self.rule, len(self.setup.inducing.kept)
        if isinstance(rule, Steps):
            estimate = "; paths are not linear in z, and the error is a Monte Carlo estimate"
            return f"the textbook form with {rule.iterations} iterations{'' if self.linear else estimate}"
        return (
            f"it iterates on {count} points, preconditioned by {rule.preconditioner}, "
            "and interpolates the rest by kriging"
        )


def iteration_cost(count: float, request: Request) -> float:
    """The seconds of a typical run on that many points. Tiles that are not stored are evaluated in each product."""
    entries = count**2 / 2
    unstored = max(0.0, entries - request.memory_limit / 32)
    product = costs.STORED_ENTRY * entries + costs.KERNEL_VALUE * unstored
    return costs.KERNEL_VALUE * entries + TYPICAL_ITERATIONS * product


def _setup(method: str, inducing: InducingPoints, request: Request) -> Setup:
    grid, embedding = request.domain, None
    stationary = all(member.stationary for member in request.members)
    if isinstance(grid, Grid) and stationary and not request.derivatives:
        embedding = Embedding(grid, inducing.positions.argsort()[: len(inducing.kept)])
        if 64 * embedding.cells > request.memory_limit:
            embedding = None
    return Setup(method, inducing, embedding, request.memory_limit, request.progress)
