"""The plan that the four Krylov methods share."""

import contextlib
import dataclasses
import math
from typing import Self

import torch

from torchrf._core.checks import as_count
from torchrf._core.execution import readable
from torchrf._core.memory import require_memory
from torchrf._core.trees import same_values
from torchrf.covariance import Covariance
from torchrf.domains import FiniteDomain, Grid
from torchrf.domains.finite import exact_points
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.krylov.inducing import Skeleton, coordinates, plan_skeleton
from torchrf.expansions.krylov.textbook import TEXTBOOK_NUGGET, Steps, TextbookBasis
from torchrf.expansions.krylov.weights import DENSE_LIMIT, ConvergedBasis, Iteration, Layout, WeightedBasis
from torchrf.io import stored
from torchrf.linalg import textbook
from torchrf.linalg.approximation import inverse_root_polynomial
from torchrf.linalg.neighbors import neighbor_table
from torchrf.linalg.recurrence import random_columns, spectral_interval
from torchrf.matrices.circulant import Embedding
from torchrf.matrices.tiled import learnable

MAX_ITERATIONS = 2000
# Up to this many sites a product costs next to nothing, so the iteration runs on to near rounding.
SMALL, SMALL_TOL = 1024, 1e-9


@stored(
    "expansion/krylov",
    objects="setup=layout rule",
    numbers="num_coefficients rounding [fixed_size] [linear]",
    caches="planned_cache",
)
class Krylov(Expansion):
    """A sampler that touches the kernel matrix through products only.

    Under `tol`, it leaves out the points that their neighbours determine, preconditions the rest, and iterates
    to a bound on the error. Under `iterations=` it is the textbook method, on all points.
    """

    def __init__(self, layout: Layout, rule: Iteration | Steps) -> None:
        self.layout, self.rule = layout, rule
        self.num_coefficients = layout.skeleton.size
        self.rounding = 0.0
        self.planned_cache: WeightedBasis | None = None
        if isinstance(rule, Steps):
            self.fixed_size, self.linear = True, self.method == "chebyshev"
            self.num_coefficients = textbook.noise_size(
                self.method, layout.skeleton.size, rule.iterations, rule.sweeps
            )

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
            neighbors: Entries in each row of the preconditioner; by default as many as make it work.
            max_iterations: The most products in one run, past which `ToleranceError` is raised.
        """
        if iterations is None:
            return cls._plan_converged(request, neighbors, max_iterations)
        return cls._plan_textbook(request, iterations, 1, neighbors, max_iterations)

    @classmethod
    def _plan_converged(
        cls, request: Request, neighbors: int | None, max_iterations: int | None
    ) -> tuple[Self, Accuracy]:
        limit = MAX_ITERATIONS if max_iterations is None else as_count(max_iterations, "max_iterations")
        neighbors = None if neighbors is None else as_count(neighbors, "neighbors", 0)
        if request.target <= 0:
            raise request.out_of_reach(cls.method, Accuracy(0.0, True), "raise tol, or use float64")
        skeleton, accuracy = plan_skeleton(request, cls.method)
        tol = min(
            0.1 * request.target, SMALL_TOL if skeleton.size <= SMALL and max_iterations is None else 0.02
        )
        rule = Iteration(max(tol, 1e-13), limit, None)
        expansion = cls(_layout(cls.method, skeleton, request), rule)
        expansion._precondition(request, rule, neighbors)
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
        points, rows = exact_points(domain), torch.arange(domain.size, device=domain.device)
        skeleton = Skeleton(points, torch.zeros_like(rows), 0, domain.size, TEXTBOOK_NUGGET, rows[:0, None])
        skeleton.positions = rows
        expansion = cls(
            _layout(cls.method, skeleton, request), Steps(iterations, sweeps, random_columns(points, 1))
        )
        return expansion, Accuracy.worst([expansion.accuracy(member, request) for member in request.members])

    def _precondition(self, request: Request, rule: Iteration, neighbors: int | None) -> None:
        """Try ever stronger preconditioners, until a trial run on every member converges soon enough."""
        skeleton = self.layout.skeleton
        places = coordinates(skeleton.kept.points, request.members[-1], request.domain)
        count, dense_bytes = skeleton.size, 24 * skeleton.size**2 * len(request.members)
        # Each rung is a number of neighbours (None for a dense factor) and the iterations it may take.
        ladder: list[tuple[int | None, int | None]]
        if neighbors is not None:
            ladder = [(min(neighbors, count), None)]
            require_memory(
                64 * min(neighbors, count) ** 2,
                request.memory_limit,
                "a row of the preconditioner",
                "use fewer neighbors",
            )
        elif count <= DENSE_LIMIT and dense_bytes <= request.memory_limit:
            ladder = [(30, 36), (None, None)]
        elif count <= DENSE_LIMIT or WeightedBasis(request.members[-1], self.layout, 0).product.cheap:
            ladder = [(30, 50), (60, 250), (120, None)]
        else:
            ladder = [(60, None)]
        for width, patience in ladder:
            rule.table = None
            if width is not None:
                table = neighbor_table(places, width, skeleton.order.cpu().numpy())
                rule.table = torch.as_tensor(table, device=skeleton.order.device)
            try:
                self._try(request, rule, patience)
                break
            except ToleranceError as failure:
                if patience is None or isinstance(failure, MemoryLimitError):
                    raise

    def _try(self, request: Request, rule: Iteration, patience: int | None) -> None:
        intervals = []
        for member in request.members:
            basis = ConvergedBasis(member, self.layout, rule)
            noise = random_columns(basis.nugget, 1)
            # The weights are large and cancel, so their size sets what rounding does to a value.
            spread = (basis.factor.rmatmul(noise)[:, 0] * member.diagonal(basis.sites).abs().sqrt()).norm()
            self.rounding = max(self.rounding, 2 * torch.finfo(noise.dtype).eps * float(spread))
            # Where each product evaluates the kernel, a trial would double the work; every draw checks itself.
            if basis.product.cheap or len(noise) <= DENSE_LIMIT:
                # Lanczos needs no bounds to draw, so one start will do: traced code checks them again.
                quick = self.method == "lanczos" and len(noise) > SMALL
                limit = patience or rule.max_iterations
                interval, steps = spectral_interval(basis.whitened, noise, limit, 1 if quick else 4)
                basis.root.spectrum = None if quick else interval
                intervals.append(interval)
                if 6 * steps > rule.max_iterations:
                    # So near the limit, find out now whether a draw would fail.
                    basis.root(basis.whitened, noise, False)
        self.planned_cache = basis
        if len(intervals) == len(request.members):
            lower, upper = min(low for low, _ in intervals) / 1.25, 1.5 * max(high for _, high in intervals)
            with contextlib.suppress(ToleranceError):
                rule.polynomial = inverse_root_polynomial(lower, upper, rule.tol / 10, MAX_ITERATIONS)
                rule.growth_limit = max(2.0, 0.5 * request.target / rule.tol)

    def _with_iteration(self, kriging: Accuracy, rule: Iteration) -> Accuracy:
        error = kriging.error + rule.tol + self.rounding
        return dataclasses.replace(
            kriging, error=error, increments=kriging.increments and kriging.increments + rule.tol
        )

    def basis(self, covariance: Covariance) -> WeightedBasis:
        skeleton = self.layout.skeleton
        if readable(torch.empty(0, device=skeleton.kinds.device)) and self.planned_cache is not None:
            # Planning has evaluated and factored this matrix, unless the parameters have moved since.
            planned, self.planned_cache = self.planned_cache, None
            if not learnable(covariance, skeleton.sites) and same_values(planned.kernel, covariance):
                return planned
        if isinstance(self.rule, Steps):
            return TextbookBasis(covariance, self.layout, self.rule)
        return ConvergedBasis(covariance, self.layout, self.rule)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if isinstance(self.rule, Steps):
            basis = self.planned_cache = TextbookBasis(member, self.layout, self.rule)
            return basis.accuracy()
        return self._with_iteration(self.layout.skeleton.accuracy(member, request), self.rule)

    def remarks(self) -> str:
        rule, skeleton = self.rule, self.layout.skeleton
        if isinstance(rule, Steps):
            estimate = (
                "" if self.linear else "; paths are not linear in z, and the error is a Monte Carlo estimate"
            )
            return f"the textbook form with {rule.iterations} iterations{estimate}"
        kind = (
            "a dense Cholesky factor" if rule.table is None else f"{rule.table.shape[1]} neighbours a point"
        )
        return f"it iterates on {skeleton.size} points, preconditioned by {kind}, and krigs the rest"


def _layout(method: str, skeleton: Skeleton, request: Request) -> Layout:
    grid, embedding = request.domain, None
    if (
        isinstance(grid, Grid)
        and not request.derivatives
        and all(member.stationary for member in request.members)
    ):
        embedding = Embedding(grid, skeleton.positions.argsort()[: skeleton.size])
        if 64 * embedding.cells > request.memory_limit:
            embedding = None
    return Layout(method, skeleton, embedding, request.memory_limit, request.progress)


def expected_size(request: Request) -> float:
    """About how many points thinning keeps: those at the spacing where interpolation meets `tol`."""
    domain, member = request.domain, request.members[-1]
    total = domain.size if isinstance(domain, FiniteDomain) else math.inf
    if isinstance(domain, Grid) or request.derivatives:
        return total
    counts = 2.0 ** torch.arange(5, 21, dtype=torch.float64, device=domain.device)
    stencil = counts.new_tensor([0, -0.5, 0.5, -1.5, 1.5])
    weights = counts.new_tensor([16, -9, -9, 1, 1]) / 16
    offsets = (counts[:, None] ** (-1 / domain.dim) * stencil).flatten()[:, None] / math.sqrt(domain.dim)
    points = torch.lerp(domain.lower, domain.upper, 0.5 + offsets)
    blocks = member(points, points).reshape(len(counts), 5, len(counts), 5).diagonal(dim1=0, dim2=2)
    missed = torch.einsum("i,ijk,j->k", weights, blocks, weights) / blocks[0, 0]
    enough = counts[missed <= request.target]
    return min(total, 2 * float(enough[0])) if len(enough) else total
