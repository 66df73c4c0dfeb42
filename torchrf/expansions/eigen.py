"""The spectral decomposition of the kernel matrix (Benning, exercise 5)."""

import math
from typing import Self

import torch
from torch import Tensor

from torchrf._tensors import as_count
from torchrf.expansions._power import largest_variances, measure, require_nonnegative
from torchrf.expansions._translates import Sites, TranslateBasis
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.cholesky import all_sites, dense_cost
from torchrf.kernels import Covariance


class Eigen(Expansion):
    """f = U √Λ z on the points, with U Λ Uᵀ = K and the largest eigenvalue first.

    U stays as planned. At other parameters the functions are made orthonormal again, which keeps the
    covariance right and the gradients finite where eigenvalues coincide.

    Attributes:
        eigenvalues: Those that were kept, `(m,)`, at the parameters of the plan.
    """

    method = "eigen"

    def __init__(self, sites: Sites, vectors: Tensor, eigenvalues: Tensor, fixed_size: bool) -> None:
        self.sites, self.vectors, self.eigenvalues, self.fixed_size = sites, vectors, eigenvalues, fixed_size
        self.num_coefficients = len(eigenvalues)

    @classmethod
    def plan(cls, request: Request, *, rank: int | None = None) -> tuple[Self, Accuracy]:
        """Keep every eigenvalue above rounding, or the `rank` largest."""
        most = None if rank is None else as_count(rank, "rank")
        sites, first = all_sites(request, cls.method), request.members[0]
        scales = largest_variances(first, request)
        weights = (scales[0] / scales[sites.kinds]).sqrt()
        values, vectors = torch.linalg.eigh(sites.against(first, sites) * weights * weights[:, None])
        require_nonnegative(values / scales[0])
        resolved = int((values > 1e-15 * math.sqrt(len(sites)) * values[-1]).sum())
        keep = min(most or len(sites), max(resolved, 1) if len(request.members) == 1 else len(sites))
        plan = cls(
            sites, vectors[:, -keep:].flip(1) * weights[:, None], values[-keep:].flip(0), rank is not None
        )
        return plan, Accuracy.worst(plan.accuracy(member, request) for member in request.members)

    @classmethod
    def cost(cls, request: Request) -> float:
        return 1.5 * dense_cost(request, 4e-10)

    def basis(self, covariance: Covariance) -> TranslateBasis:
        nugget = torch.finfo(torch.float64).eps * len(self.sites)
        return TranslateBasis(covariance, self.sites, nugget, self.vectors)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return measure(self.basis(member), request)
