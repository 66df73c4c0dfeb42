"""Paths f(x) = K(x, S) w, where a Krylov method draws the weights w ~ N(0, K(S, S)⁻¹) on inducing points S."""

import contextlib
import dataclasses

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes, by_rows
from torchrf._core.caching import cached, lasting
from torchrf._core.execution import concrete, eager, version_of
from torchrf._core.memory import chunks, require_memory
from torchrf._core.point_sets import PointSets
from torchrf._core.work import progress, spend
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.pairs import total
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.expansions.krylov.inducing import InducingPoints, jitter_of
from torchrf.io import stored
from torchrf.linalg import InverseCholesky, Solution
from torchrf.linalg.approximation import Polynomial
from torchrf.linalg.inverse_cholesky import DenseInverseCholesky
from torchrf.linalg.matvec import Matvec
from torchrf.linalg.preconditioned import Sampler
from torchrf.linalg.roots import InverseRoot
from torchrf.linalg.tiled_preconditioner import TiledPreconditioner
from torchrf.linalg.tiles import Stage
from torchrf.matrices import KernelMatrix
from torchrf.matrices.circulant import Embedding
from torchrf.matrices.preconditioner import tiled_preconditioner
from torchrf.operators import Functionals, functionals

# Up to this many points, a dense Cholesky factor is affordable.
DENSE_LIMIT = 4096
# What a weight of the sparse preconditioner takes, with its share of the indices.
BYTES_PER_WEIGHT = 9


@stored(
    "krylov/setup",
    objects="inducing_points=inducing embedding?",
    numbers="memory_limit progress",
    text="method",
)
@dataclasses.dataclass
class Setup:
    """What a plan hands to each of its bases."""

    method: str
    inducing: InducingPoints
    embedding: Embedding | None
    memory_limit: float
    progress: bool

    def gram(self, kernel: Covariance, jitter: Tensor | None = None) -> KernelMatrix:
        """The matrix of the inducing points. A node of the FFT costs about as much as 100 stored entries."""
        sites, embedding = self.inducing.kept, self.embedding
        if embedding is not None and len(sites) ** 2 > max(2**20, 100 * embedding.cells):
            return KernelMatrix(kernel, sites, diagonal=jitter, embedding=embedding)
        return KernelMatrix(kernel, sites, diagonal=jitter, storage=self.memory_limit / 4, clustered=True)

    def showing(self, unit: str) -> contextlib.AbstractContextManager:
        """A block in which a draw shows its steps, if that was asked for."""
        return progress(f"{self.method} {unit}", always=True) if self.progress else contextlib.nullcontext()


@stored(
    "basis/krylov",
    objects="kernel setup",
    tensors="jitter",
    numbers="size batch_shape",
    caches="latest_cache cholesky_cache gram_cache others_cache",
)
class WeightedBasis(Basis):
    """What all Krylov bases share. A subclass turns columns of z into columns of w in `_weights`."""

    may_narrow = False

    def __init__(self, kernel: Covariance, setup: Setup, size: int) -> None:
        self.kernel, self.setup, self.size = kernel, setup, size
        self.batch_shape = kernel.batch_shape
        self.jitter = jitter_of(kernel, self.sites, setup.inducing.jitter)
        self.latest_cache: tuple[Tensor, int, Tensor] | None = None

    @property
    def sites(self) -> FunctionalList:
        return self.setup.inducing.kept

    @property
    def gram(self) -> KernelMatrix:
        """K(S, S) with its jitter."""
        return cached(self, "gram_cache", lambda: self.setup.gram(self.kernel, self.jitter), reusable=eager())

    def _is_fixed(self, like: Tensor) -> bool:
        """Whether what follows from the kernel alone can be kept."""
        return concrete(like) and not self.gram.tiles.learnable()

    def _weights(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def prepare(self, z: Tensor) -> Tensor:
        def weights() -> Tensor:
            return by_rows(lambda rows: self._weights(rows.mT.contiguous()).mT, noise, self.batch_shape)

        noise = z.to(self.jitter.dtype)
        if not z.numel():
            return noise.new_zeros(*broadcast_shapes(z.shape[:-1], self.batch_shape), len(self.sites))
        if (z.requires_grad and torch.is_grad_enabled()) or not self._is_fixed(z):
            return weights()
        # A path's values and its calls share one run of the iteration.
        latest = self.latest_cache
        if latest is None or latest[0] is not z or latest[1] != version_of(z):
            with lasting():
                latest = self.latest_cache = z, version_of(z), weights()
        return latest[2]

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        return KernelMatrix(self.kernel, at, self.sites).apply(prepared)

    def evaluate_sets(self, prepared: Tensor, at: Functionals, sets: PointSets) -> Tensor:
        return KernelMatrix(self.kernel, at, self.sites).apply_sets(prepared, sets)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not self.sites.is_values or not z.numel():
            return None
        weights = self.prepare(z)
        others = cached(self, "others_cache", lambda: self._to_others(domain), reusable=eager())
        values = others.apply(weights)
        if others.embedding is None:
            values = torch.cat([self.gram.apply(weights) - self.jitter * weights, values], -1)
            values = values.index_select(-1, self.setup.inducing.positions)
        return values.unflatten(-1, domain.shape)

    def _to_others(self, domain: FiniteDomain) -> KernelMatrix:
        """From the inducing points to the dropped ones; or by FFT, to all the nodes."""
        setup, storage = self.setup, self.setup.memory_limit / 8
        dropped, count = setup.inducing.dropped, len(self.sites)
        fits = 8 * count * (count + len(dropped)) * self.batch_shape.numel() <= storage
        if setup.embedding is not None and (self.gram.embedding is not None or not fits):
            nodes = functionals(domain.points)
            return KernelMatrix(self.kernel, nodes, self.sites, embedding=setup.embedding)
        return KernelMatrix(self.kernel, dropped, self.sites, storage=storage * fits, clustered=True)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        size = 24 * len(self.sites) * (len(left) + len(right)) * self.batch_shape.numel()
        require_memory(size, self.setup.memory_limit, "this covariance", "ask for fewer points")
        first = self._factors(left)
        second = first if right is left else self._factors(right)
        return total([sign * (a.mT @ b) for (sign, a), (_, b) in zip(first, second, strict=True)])

    def variance(self, at: Functionals) -> Tensor:
        pieces = []
        for rows in chunks(len(at), len(self.sites) * self.batch_shape.numel() // 8, at.points.device):
            pieces.append(total([sign * factor.square().sum(-2) for sign, factor in self._factors(at[rows])]))
        return torch.cat(pieces, -1)

    def _factors(self, at: Functionals) -> list[tuple[float, Tensor]]:
        """Pairs (c, F) such that the paths' covariance is Σ c FᵀF."""
        raise NotImplementedError

    @property
    def _dense_bytes(self) -> int:
        return 24 * len(self.sites) ** 2 * self.batch_shape.numel()

    def _dense_gram(self) -> Tensor:
        what = f"the dense matrix of {len(self.sites)} points, as a compiler or torch.func takes it,"
        require_memory(self._dense_bytes, self.setup.memory_limit, what, "call it eagerly")
        return self.gram.to_dense()

    def _cholesky(self) -> DenseInverseCholesky:
        fixed = self._is_fixed(self.jitter)
        return cached(
            self, "cholesky_cache", lambda: DenseInverseCholesky(self._dense_gram()), reusable=fixed
        )


@stored(
    "krylov/stopping_rule",
    objects="polynomial? [stages?]",
    tensors="table? directions?",
    numbers="tol max_iterations growth_limit",
)
@dataclasses.dataclass
class Iteration:
    """How a basis reaches its tolerance.

    Attributes:
        table: In plans of release 0.1.0, the neighbours of each point in the sparse preconditioner.
        polynomial: What stands in for the iteration where values cannot be read, as under a compiler.
        growth_limit: How far that polynomial's terms may grow before its result misses `tol`.
        directions: Those of the closing Gibbs sweep, if any.
        stages: The tiles of the sparse preconditioner. With neither these nor a table, it is dense.
    """

    tol: float
    max_iterations: int
    table: Tensor | None = None
    polynomial: Polynomial | None = None
    growth_limit: float = 1.0
    directions: Tensor | None = None
    stages: list[Stage] | None = None

    @property
    def preconditioner(self) -> str:
        """Its description."""
        if self.table is not None:
            return f"{self.table.shape[1]} neighbours a point"
        if self.stages is not None and len(self.stages) > 1:
            return f"{self.stages[-1].given.shape[1]} neighbours a tile"
        return "a dense Cholesky factor"


@stored("basis/krylov_converged", objects="iteration factor root")
class ConvergedBasis(WeightedBasis):
    """w = Gᵀ (G K Gᵀ)^(-1/2) z, whose covariance is K⁻¹ for any G. G follows the parameters, smoothly."""

    def __init__(self, kernel: Covariance, setup: Setup, iteration: Iteration) -> None:
        fresh = 0 if iteration.directions is None else iteration.directions.shape[-1]
        super().__init__(kernel, setup, len(setup.inducing.kept) + fresh)
        self.iteration = iteration
        self.factor = self._preconditioner()
        method = "cg" if setup.method == "gradient_scan" else setup.method
        self.root = InverseRoot(method, iteration.tol, iteration.max_iterations, setup.memory_limit)

    def _preconditioner(self) -> TiledPreconditioner | InverseCholesky | DenseInverseCholesky:
        table, stages = self.iteration.table, self.iteration.stages

        def require(size: float) -> None:
            limit, remedy = self.setup.memory_limit, "use fewer points or neighbors"
            require_memory(size * self.batch_shape.numel(), limit, "the preconditioner", remedy)

        if stages is not None:
            require(BYTES_PER_WEIGHT * sum([stage.index.numel() * stage.own.shape[1] for stage in stages]))
            return tiled_preconditioner(self.gram, stages)
        if table is not None:
            require(48 * table.numel())
            return InverseCholesky(self.gram, table)
        return self._cholesky()

    def sampler(self) -> Sampler:
        return Sampler(self.gram.matmul, self.factor, self._inverse_root, self.iteration.directions)

    def _weights(self, z: Tensor) -> Tensor:
        return self.sampler().weights(z).value

    def features(self, at: Functionals) -> Tensor:
        return self.sampler().transposed(self.sites.against(self.kernel, at))

    def _inverse_root(self, whitened: Matvec, columns: Tensor) -> Solution:
        if not concrete(columns):
            return Solution(self._traced_root(columns), self.iteration.tol, 0)
        with self.setup.showing("products"):
            learnable = self.gram.tiles.learnable()
            return self.root(whitened, columns, learnable, lambda error: spend(0.0, f"error {error:.1e}"))

    def _traced_root(self, columns: Tensor) -> Tensor:
        if isinstance(self.factor, DenseInverseCholesky):
            return columns
        gram, factor, polynomial = self._dense_gram(), self.factor.to_dense(), self.iteration.polynomial
        if polynomial is None:
            raise ValueError(
                "this matrix is too large or too ill-conditioned to trace; call the field eagerly"
            )
        values, growth = polynomial.apply(lambda vectors: factor @ (gram @ (factor.mT @ vectors)), columns)
        # Traced code cannot raise, and a wrong draw must not pass for a right one.
        return torch.where(growth <= self.iteration.growth_limit, values, torch.nan)

    def _factors(self, at: Functionals) -> list[tuple[float, Tensor]]:
        small = len(self.sites) <= DENSE_LIMIT and self._dense_bytes <= self.setup.memory_limit
        # A polynomial's error is the same in every draw, so it belongs to the covariance.
        if small and (self.setup.method != "chebyshev" or self.iteration.tol <= 1e-9):
            return [(1.0, self._cholesky().matmul(self.sites.against(self.kernel, at)))]
        return [(1.0, self.features(at))]
