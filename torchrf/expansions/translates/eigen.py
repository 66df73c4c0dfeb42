"""The spectral decomposition of the kernel matrix (Benning, exercise 5)."""

import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.work import spend
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions import costs
from torchrf.expansions.accuracy import Truncation, largest_variances, require_nonnegative
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.cholesky import Dense
from torchrf.io import stored


@stored(
    "expansion/eigen", objects="sites", tensors="vectors eigenvalues", numbers="fixed_size num_coefficients"
)
class Eigen(Dense):
    """f = U √Λ z on the points, with U Λ Uᵀ = K and the largest eigenvalue first.

    U stays as planned. At other parameters the functions are made orthonormal again, which keeps the
    covariance right and the gradients finite where eigenvalues coincide.

    Attributes:
        eigenvalues: Those that were kept, `(m,)`, at the parameters of the plan; of a batch's mean matrix.
    """

    method = "eigen"
    seconds_per_cube = costs.EIGENDECOMPOSITION

    def __init__(self, sites: FunctionalList, vectors: Tensor, eigenvalues: Tensor, fixed_size: bool) -> None:
        self.sites, self.vectors, self.eigenvalues, self.fixed_size = sites, vectors, eigenvalues, fixed_size
        self.num_coefficients = len(eigenvalues)

    @classmethod
    def plan(cls, request: Request, *, rank: int | None = None) -> tuple[Self, Accuracy]:
        """Keep every eigenvalue above rounding, or the `rank` largest."""
        most = None if rank is None else as_count(rank, "rank")
        sites = cls.all_sites(request)
        spend(cls.cost(request), f"factorising a matrix of {len(sites)} rows")
        scales = [largest_variances(member, request) for member in request.members]
        weights = (scales[0][0] / scales[0][sites.kinds]).sqrt()
        # A direction that matters to any member matters to their mean.
        shares = [scales[0][0] / scale[0] / len(scales) for scale in scales]
        pairs = zip(request.members, shares, strict=True)
        gram = sum(sites.against(member, sites) * share for member, share in pairs)
        values, vectors = torch.linalg.eigh(gram * weights * weights[:, None])
        require_nonnegative(values / scales[0][0])
        resolved = int((values > 1e-15 * math.sqrt(len(sites)) * values[-1]).sum())
        keep = min(most or len(sites), max(resolved, 1))
        vectors, values = vectors[:, -keep:].flip(1) * weights[:, None], values[-keep:].flip(0)
        return cls(sites, vectors, values, rank is not None).measured(request)

    def basis(self, covariance: Covariance) -> TranslateBasis:
        jitter = torch.finfo(torch.float64).eps * len(self.sites)
        return TranslateBasis(covariance, self.sites, jitter, self.vectors)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Truncation(self.basis(member), member, self.sites.points, request).accuracy()
