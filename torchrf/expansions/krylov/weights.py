"""Paths f(x) = K(x, S) w, where a Krylov method draws the weights w ~ N(0, K(S, S)⁻¹) on the sites S."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from tqdm import tqdm

from torchrf._core.batches import broadcast_shapes, combine
from torchrf._core.execution import concrete, version_of
from torchrf._core.memory import chunks, require_memory
from torchrf._core.recompute import checkpointed
from torchrf.covariance import Covariance
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.expansions.krylov.inducing import Skeleton, entries, padded_variances
from torchrf.io import stored
from torchrf.linalg import InverseCholesky
from torchrf.linalg.approximation import Polynomial
from torchrf.linalg.inverse_cholesky import DenseInverseCholesky
from torchrf.linalg.matvec import by_member
from torchrf.linalg.roots import InverseRoot
from torchrf.linalg.textbook import conjugated, rescan
from torchrf.matrices.circulant import Embedding, GridProduct
from torchrf.matrices.tiled import GRAPH_LIMIT, TiledProduct, learnable
from torchrf.operators import Functionals

# Up to this many sites, a dense Cholesky factor is affordable.
DENSE_LIMIT = 4096


@stored(
    "krylov/setup",
    objects="inducing_points=skeleton embedding?",
    numbers="memory_limit progress",
    text="method",
)
@dataclasses.dataclass
class Layout:
    """What a plan hands to each of its bases."""

    method: str
    skeleton: Skeleton
    embedding: Embedding | None
    memory_limit: float
    progress: bool


@stored(
    "basis/krylov",
    objects="kernel setup=layout sites on_grid? product to_others",
    tensors="jitter=nugget",
    numbers="size batch_shape",
    caches="latest_cache cholesky_cache",
)
class WeightedBasis(Basis):
    """What all Krylov bases share. A subclass turns columns of z into columns of w in `_weights`."""

    def __init__(self, kernel: Covariance, layout: Layout, size: int) -> None:
        self.kernel, self.layout, self.size = kernel, layout, size
        self.batch_shape = kernel.batch_shape
        skeleton, embedding = layout.skeleton, layout.embedding
        self.sites = skeleton.kept
        variances = kernel.diagonal(self.sites)[..., None]
        self.nugget = padded_variances(variances, skeleton.nugget) - variances
        self.on_grid = None if embedding is None else GridProduct(kernel, embedding, self.sites)
        storage = layout.memory_limit / 4
        by_fft = embedding is not None and skeleton.size**2 > max(2**20, 100 * embedding.cells)
        self.product = (
            self.on_grid if self.on_grid and by_fft else TiledProduct(kernel, self.sites, None, storage)
        )
        fits = 8 * skeleton.size * len(skeleton.sites) * self.batch_shape.numel() <= storage / 2
        self.to_others = TiledProduct(kernel, skeleton.sites[skeleton.size :], self.sites, storage * fits)
        self.latest_cache: tuple[Tensor, int, Tensor] | None = None
        self.cholesky_cache: DenseInverseCholesky | None = None

    def _weights(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def padded(self, vectors: Tensor) -> Tensor:
        """(K + nugget) v on the sites."""
        return torch.addcmul(self.product(vectors), self.nugget, vectors)

    def prepare(self, z: Tensor) -> Tensor:
        given, z = z, z.to(self.sites.points.dtype)
        if not z.numel():
            return z.new_zeros(*broadcast_shapes(z.shape[:-1], self.batch_shape), len(self.sites))
        if (
            not concrete(z)
            or (z.requires_grad and torch.is_grad_enabled())
            or learnable(self.kernel, self.sites)
        ):
            return by_member(self._weights, z, self.batch_shape)
        # A path's values and its calls share one run of the iteration.
        latest = self.latest_cache
        if latest is None or latest[0] is not given or latest[1] != version_of(given):
            with torch.inference_mode(False), torch.no_grad():
                latest = given, version_of(given), by_member(self._weights, z, self.batch_shape)
        self.latest_cache = latest
        return latest[2]

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        def piece(weights: Tensor, part: Functionals) -> Tensor:
            return combine(weights, self.kernel(part, self.sites).mT)

        width = len(self.sites) * self.batch_shape.numel()
        tracked = torch.is_grad_enabled() and (prepared.requires_grad or at.points.requires_grad)
        lean = tracked and concrete(prepared) and width * len(at) > GRAPH_LIMIT
        parts = [at[rows] for rows in chunks(len(at), width // 2, prepared.device)]
        return torch.cat(
            [checkpointed(piece, prepared, part) if lean else piece(prepared, part) for part in parts], -1
        )

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not self.sites.is_values or not z.numel():
            return None
        return by_member(self._on_domain, self.prepare(z), self.batch_shape).unflatten(-1, domain.shape)

    def _on_domain(self, weights: Tensor) -> Tensor:
        if self.on_grid and (self.product is self.on_grid or not self.to_others.storage):
            return self.on_grid.everywhere(weights)
        if not concrete(weights):
            self._require_dense(len(self.layout.skeleton.sites))
        values = torch.cat([self.product(weights), self.to_others(weights)], -2)
        return values.index_select(-2, self.layout.skeleton.positions)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        size = 24 * len(self.sites) * (len(left) + len(right)) * self.batch_shape.numel()
        require_memory(size, self.layout.memory_limit, "this covariance", "ask for fewer points")
        first = self._factors(left)
        second = first if right is left else self._factors(right)
        terms = [sign * (a.mT @ b) for (sign, a), (_, b) in zip(first, second, strict=True)]
        return sum(terms[1:], terms[0])

    def variance(self, at: Functionals) -> Tensor:
        pieces = []
        for rows in chunks(len(at), len(self.sites) * self.batch_shape.numel() // 8, at.points.device):
            terms = [sign * factor.square().sum(-2) for sign, factor in self._factors(at[rows])]
            pieces.append(sum(terms[1:], terms[0]))
        return torch.cat(pieces, -1)

    def _factors(self, at: Functionals) -> list[tuple[float, Tensor]]:
        """Pairs (c, F) such that the paths' covariance is Σ c FᵀF."""
        raise NotImplementedError

    def _gram(self) -> Tensor:
        self._require_dense(len(self.sites))
        return self.kernel(self.sites, self.sites) + torch.diag_embed(self.nugget[..., 0])

    def _dense_bytes(self, rows: int) -> int:
        return 24 * rows * len(self.sites) * self.batch_shape.numel()

    def _require_dense(self, rows: int) -> None:
        what = f"the dense matrix of {len(self.sites)} points, as a compiler or torch.func takes it,"
        require_memory(self._dense_bytes(rows), self.layout.memory_limit, what, "call it eagerly")

    def _cholesky(self) -> DenseInverseCholesky:
        if not concrete(self.nugget) or learnable(self.kernel, self.sites):
            return DenseInverseCholesky(self._gram())
        if self.cholesky_cache is None:
            with torch.inference_mode(False), torch.no_grad():
                self.cholesky_cache = DenseInverseCholesky(self._gram())
        return self.cholesky_cache

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[Callable[[float], object] | None]:
        if not self.layout.progress:
            yield None
            return
        with tqdm(desc=self.layout.method, unit=" products") as bar:
            yield lambda error: (bar.set_postfix_str(f"error {error:.1e}", refresh=False), bar.update())


@stored(
    "krylov/stopping_rule",
    objects="polynomial?",
    tensors="table? directions?",
    numbers="tol max_iterations growth_limit",
)
@dataclasses.dataclass
class Iteration:
    """How a basis reaches its tolerance.

    Attributes:
        table: The neighbours of the sparse preconditioner; None for the dense one.
        polynomial: What stands in for the iteration where values cannot be read, as under a compiler.
        growth_limit: How far that polynomial's terms may grow before its result breaks the promise.
        directions: Those of the closing Gibbs sweep, if any.
    """

    tol: float
    max_iterations: int
    table: Tensor | None
    polynomial: Polynomial | None = None
    growth_limit: float = 1.0
    directions: Tensor | None = None


@stored("basis/krylov_converged", objects="iteration factor root")
class ConvergedBasis(WeightedBasis):
    """w = Gᵀ (G K Gᵀ)^(-1/2) z, whose covariance is K⁻¹ for any G. G follows the parameters, smoothly."""

    def __init__(self, kernel: Covariance, layout: Layout, iteration: Iteration) -> None:
        fresh = 0 if iteration.directions is None else iteration.directions.shape[-1]
        super().__init__(kernel, layout, layout.skeleton.size + fresh)
        self.iteration = iteration
        self.factor: InverseCholesky | DenseInverseCholesky
        if iteration.table is None:
            self.factor = self._cholesky()
        else:
            size = 48 * iteration.table.numel() * self.batch_shape.numel()
            require_memory(size, layout.memory_limit, "the preconditioner", "use fewer points or neighbors")
            self.factor = InverseCholesky(
                entries(kernel, self.sites, layout.skeleton.nugget), iteration.table
            )
        method = "cg" if layout.method == "gradient_scan" else layout.method
        self.root = InverseRoot(method, iteration.tol, iteration.max_iterations, layout.memory_limit)

    def whitened(self, vectors: Tensor) -> Tensor:
        """G K Gᵀ v."""
        return self.factor.matmul(self.padded(self.factor.rmatmul(vectors)))

    def _weights(self, z: Tensor) -> Tensor:
        count, directions = len(self.sites), self.iteration.directions
        weights = self.factor.rmatmul(self._inverse_root(z[..., :count, :]))
        return weights if directions is None else rescan(self.padded, weights, directions, z[..., count:, :])

    def _inverse_root(self, columns: Tensor) -> Tensor:
        if concrete(columns):
            with self._reporting() as callback:
                return self.root(self.whitened, columns, learnable(self.kernel, self.sites), callback).value
        if not isinstance(self.factor, InverseCholesky):
            return columns
        gram, factor, polynomial = self._gram(), self.factor.to_dense(), self.iteration.polynomial
        if polynomial is None:
            raise ValueError(
                "this matrix is too large or too ill-conditioned to trace; call the field eagerly"
            )
        values, growth = polynomial.apply(lambda vectors: factor @ (gram @ (factor.mT @ vectors)), columns)
        # Traced code cannot raise, and a wrong draw must not pass for a right one.
        return torch.where(growth <= self.iteration.growth_limit, values, torch.nan)

    def features(self, at: Functionals) -> Tensor:
        translates, directions = self.kernel(self.sites, at), self.iteration.directions
        if directions is None:
            return self._inverse_root(self.factor.matmul(translates))
        directions, images = conjugated(self.padded, directions)
        fresh = directions.mT @ translates
        return torch.cat([self._inverse_root(self.factor.matmul(translates - images @ fresh)), fresh], -2)

    def _factors(self, at: Functionals) -> list[tuple[float, Tensor]]:
        count = len(self.sites)
        small = count <= DENSE_LIMIT and self._dense_bytes(count) <= self.layout.memory_limit
        # A polynomial's error is the same in every draw, so it belongs to the covariance.
        if small and (self.layout.method != "chebyshev" or self.iteration.tol <= 1e-9):
            return [(1.0, self._cholesky().matmul(self.kernel(self.sites, at)))]
        return [(1.0, self.features(at))]
