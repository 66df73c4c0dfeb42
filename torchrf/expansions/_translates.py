"""Bases spanned by kernel translates, which Newton, Cholesky and the eigenbases share.

With centres X, and G = L Lᵀ their Gram matrix, the functions w(x) = L⁻¹ K(X, x) are orthonormal in the kernel's
Hilbert space. The kernel less Σ wₖ(x) wₖ(y) is positive semidefinite, so its largest diagonal entry, the squared
power function, bounds the error of the covariance at every pair of points.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrf._tensors import broadcast_shapes, chunks, precise_dtype, readable
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.io import stored
from torchrf.kernels import Covariance
from torchrf.operators import Functionals, MultiIndex, Partial, functionals

# Basis functions are tabulated on a field's own points up to this many numbers.
TABLE_LIMIT = 2**25


def multi_indices(dim: int, order: int) -> list[MultiIndex]:
    """All multi-indices up to an order, the zero one first."""
    axes = (itertools.combinations_with_replacement(range(dim), k) for k in range(order + 1))
    return [tuple(chosen.count(axis) for axis in range(dim)) for chosen in itertools.chain(*axes)]


def partial_at(points: Tensor, index: MultiIndex) -> Functionals:
    """One partial derivative at each point."""
    return functionals(points, Partial(index) if any(index) else None)


@stored("operator/point_functionals", objects="groups", tensors="points kinds ungroup?", numbers="indices")
class Sites:
    """A list of functionals, each the value or one partial derivative at a point.

    Args:
        points: `(m, d)`.
        kinds: `(m,)` positions in `indices`.
        indices: The multi-indices that occur.
    """

    def __init__(self, points: Tensor, kinds: Tensor, indices: list[MultiIndex]) -> None:
        self.points, self.kinds, self.indices = points, kinds, indices
        self.ungroup: Tensor | None = None
        if len(indices) == 1:
            self.groups = [functionals(points)]
        else:
            self.groups = [partial_at(points[kinds == kind], index) for kind, index in enumerate(indices)]
            self.ungroup = kinds.argsort(stable=True).argsort()

    @classmethod
    def at(cls, points: Tensor, order: int) -> "Sites":
        """Every partial derivative up to an order, at every point; the values come first."""
        indices = multi_indices(points.shape[1], order)
        kinds = torch.arange(len(indices), device=points.device).repeat_interleave(len(points))
        return cls(points.to(precise_dtype(points.device)).repeat(len(indices), 1), kinds, indices)

    def __len__(self) -> int:
        return self.points.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> "Sites":
        return Sites(self.points[rows], self.kinds[rows], self.indices)

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            torch.cat([self.points, other.points]), torch.cat([self.kinds, other.kinds]), self.indices
        )

    def against(self, covariance: Covariance, other: "Sites | Functionals") -> Tensor:
        """The covariance of these functionals with others, `(*batch, m, n)`."""
        if isinstance(other, Sites):
            return other._joined([self.against(covariance, group) for group in other.groups], -1)
        return self._joined([covariance(group, other) for group in self.groups], -2)

    def variances(self, covariance: Covariance) -> Tensor:
        """Their own variances, `(*batch, m)`."""
        return self._joined([covariance.diagonal(group) for group in self.groups], -1)

    def _joined(self, blocks: list[Tensor], axis: int) -> Tensor:
        return blocks[0] if self.ungroup is None else torch.cat(blocks, axis).index_select(axis, self.ungroup)


@stored(
    "basis/translates",
    objects="kernel sites",
    tensors="mixing? factor",
    numbers="complete batch_shape size",
    caches="table_cache",
)
class TranslateBasis(Basis):
    """w(x) = L⁻¹ Uᵀ K(X, x), with L Lᵀ = Uᵀ (K(X, X) + nugget) U.

    U is fixed by the plan, so the basis is smooth in the kernel's parameters even where eigenvalues cross.

    Args:
        covariance: K.
        sites: X.
        nugget: The share of each variance that is added to the Gram matrix. It lowers the paths' variance, and
            so shows in every measured error.
        mixing: U, `(len(sites), m)`; the identity by default.
        complete: Whether the first sites are the domain's own points, in order.
    """

    def __init__(
        self,
        covariance: Covariance,
        sites: Sites,
        nugget: float,
        mixing: Tensor | None = None,
        complete: bool = False,
    ) -> None:
        self.kernel, self.sites, self.mixing, self.complete = covariance, sites, mixing, complete
        self.batch_shape = covariance.batch_shape
        self.size = len(sites) if mixing is None else mixing.shape[1]
        self.factor = self._factorise(sites.against(covariance, sites), nugget)
        self.table_cache: Tensor | None = None

    def _factorise(self, gram: Tensor, nugget: float) -> Tensor:
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        scale = diagonal + torch.finfo(gram.dtype).tiny ** 0.5
        # Parameters far from the plan's can make the centres redundant; a larger nugget then takes over.
        for share in (nugget, 1e-13, 1e-11, 1e-9, 1e-7):
            if share < nugget:
                continue
            padded = torch.diagonal_scatter(gram, diagonal + share * scale, dim1=-2, dim2=-1)
            factor, failed = torch.linalg.cholesky_ex(
                padded if self.mixing is None else self.mixing.mT @ padded @ self.mixing
            )
            if not readable(gram) or not failed.any():
                return factor
        raise ValueError(
            "the kernel is not positive definite at these parameters: its Gram matrix has no Cholesky factor"
        )

    def prepare(self, z: Tensor) -> Tensor:
        z = z.to(self.factor.dtype)
        if self.factor.dim() == 2:
            rows = torch.linalg.solve_triangular(
                self.factor, z.reshape(-1, self.size), upper=False, left=False
            )
            weights = rows.reshape(z.shape)
        else:
            weights = _by_member(
                lambda rows: torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False),
                z,
                self.batch_shape,
            )
        return weights if self.mixing is None else weights @ self.mixing.mT

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        width = len(self.sites) * math.prod(self.batch_shape) // 2
        pieces = [
            combine(prepared, self._translates(at[rows])) for rows in chunks(len(at), width, prepared.device)
        ]
        return torch.cat(pieces, -1)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if self.complete:
            table = self.factor[..., : domain.size, :].mT
        elif self.factor.requires_grad or not readable(z) or self.size * domain.size > TABLE_LIMIT:
            return None
        else:
            if self.table_cache is None:
                with torch.inference_mode(False), torch.no_grad():
                    self.table_cache = self.features(functionals(domain.points))
            table = self.table_cache
        return combine(z.to(table.dtype), table).unflatten(-1, domain.shape)

    def features(self, at: Functionals | Sites) -> Tensor:
        translates = self._translates(at)
        mixed = translates if self.mixing is None else self.mixing.mT @ translates
        return torch.linalg.solve_triangular(self.factor, mixed, upper=False)

    def _translates(self, at: Functionals | Sites) -> Tensor:
        return self.sites.against(self.kernel, at).to(self.factor.dtype)


def combine(weights: Tensor, functions: Tensor) -> Tensor:
    """Σₖ weights[..., k] functions[..., k, :], broadcast, without copying the functions for each path."""
    if functions.dim() == 2:
        return weights @ functions
    return _by_member(lambda rows: rows @ functions, weights, functions.shape[:-2])


def _by_member(apply: Callable[[Tensor], Tensor], vectors: Tensor, batch_shape: torch.Size) -> Tensor:
    """Apply batched matrices to vectors, with all the vectors of one member as the rows of one matrix."""
    leading = broadcast_shapes(vectors.shape[:-1], batch_shape)
    members = leading[len(leading) - len(batch_shape) :]
    paths = math.prod(leading[: len(leading) - len(members)])
    rows = vectors.expand(*leading, -1).reshape(paths, *members, vectors.shape[-1]).movedim(0, -2)
    result = apply(rows).movedim(-2, 0)
    return result.reshape(*leading, result.shape[-1])
