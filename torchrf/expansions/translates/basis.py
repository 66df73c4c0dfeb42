"""Bases spanned by kernel translates, which Newton, Cholesky and the eigenbases share.

With centres X, and G = L Lᵀ their Gram matrix, the functions w(x) = L⁻¹ K(X, x) are orthonormal in the kernel's
Hilbert space. The kernel less Σ wₖ(x) wₖ(y) is positive semidefinite, so its largest diagonal entry, the squared
power function, bounds the error of the covariance at every pair of points.
"""

import torch
from torch import Tensor

from torchrf._core.batches import by_rows, combine
from torchrf._core.caching import cached
from torchrf._core.execution import readable
from torchrf._core.memory import TABLE_LIMIT
from torchrf._core.point_sets import PointSets
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Basis
from torchrf.io import stored
from torchrf.matrices import KernelMatrix
from torchrf.operators import Functionals, functionals


@stored(
    "basis/translates",
    objects="kernel sites",
    tensors="mixing? factor",
    numbers="complete batch_shape size",
    caches="table_cache",
)
class TranslateBasis(Basis):
    """w(x) = L⁻¹ Uᵀ K(X, x), with L Lᵀ = Uᵀ (K(X, X) + jitter) U.

    U is fixed by the plan, so the basis is smooth in the kernel's parameters even where eigenvalues cross.

    Args:
        covariance: K.
        sites: X.
        jitter: The share of each variance that is added to the Gram matrix. It lowers the paths' variance, and
            so shows in every measured error.
        mixing: U, `(len(sites), m)`; the identity by default.
        complete: Whether the first sites are the domain's own points, in order.
    """

    def __init__(
        self,
        covariance: Covariance,
        sites: FunctionalList,
        jitter: float,
        mixing: Tensor | None = None,
        complete: bool = False,
    ) -> None:
        self.kernel, self.sites, self.mixing, self.complete = covariance, sites, mixing, complete
        self.batch_shape = covariance.batch_shape
        self.size = len(sites) if mixing is None else mixing.shape[1]
        self.factor = self._factorise(sites.against(covariance, sites), jitter)
        self.table_cache: Tensor | None = None

    def _factorise(self, gram: Tensor, jitter: float) -> Tensor:
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        scale = diagonal + torch.finfo(gram.dtype).tiny ** 0.5
        # Parameters far from the plan's can make the centres redundant; a larger jitter then takes over.
        for share in (jitter, 1e-13, 1e-11, 1e-9, 1e-7):
            if share < jitter:
                continue
            padded = torch.diagonal_scatter(gram, diagonal + share * scale, dim1=-2, dim2=-1)
            mixed = padded if self.mixing is None else self.mixing.mT @ padded @ self.mixing
            factor, failed = torch.linalg.cholesky_ex(mixed)
            if not readable(gram) or not failed.any():
                return factor
        raise ValueError(
            "the kernel is not positive definite at these parameters: its Gram matrix has no Cholesky factor"
        )

    def prepare(self, z: Tensor) -> Tensor:
        def solve(rows: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)

        z = z.to(self.factor.dtype)
        if self.factor.dim() == 2:
            weights = solve(z.reshape(-1, self.size)).reshape(z.shape)
        else:
            weights = by_rows(solve, z, self.batch_shape)
        return weights if self.mixing is None else weights @ self.mixing.mT

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        return KernelMatrix(self.kernel, at, self.sites).apply(prepared)

    def evaluate_sets(self, prepared: Tensor, at: Functionals, sets: PointSets) -> Tensor:
        return KernelMatrix(self.kernel, at, self.sites).apply_sets(prepared, sets)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if self.complete:
            table = self.factor[..., : domain.size, :].mT
        elif self.factor.requires_grad or not readable(z) or self.size * domain.size > TABLE_LIMIT:
            return None
        else:
            table = cached(self, "table_cache", lambda: self.features(functionals(domain.points)))
        return combine(z.to(table.dtype), table).unflatten(-1, domain.shape)

    def features(self, at: Functionals | FunctionalList) -> Tensor:
        translates = self.sites.against(self.kernel, at).to(self.factor.dtype)
        mixed = translates if self.mixing is None else self.mixing.mT @ translates
        return torch.linalg.solve_triangular(self.factor, mixed, upper=False)
