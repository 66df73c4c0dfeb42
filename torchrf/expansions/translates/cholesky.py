"""The Cholesky factor of the kernel matrix: the baseline on small point sets."""

import dataclasses
import math
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf._core.work import spend
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain
from torchrf.expansions import budget, costs
from torchrf.expansions.accuracy import Truncation
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.newton import CenterSearch
from torchrf.io import stored
from torchrf.operators.partials import multi_indices

# Relative pivots below this count as zero.
SINGULAR = 1e-12
_BYTES_PER_ENTRY = 32


class Dense(Expansion):
    """A method that factorises the whole kernel matrix, at `seconds_per_cube` of its side."""

    seconds_per_cube: ClassVar[float]

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if isinstance(request.domain, FiniteDomain):
            return None
        return f"needs a Grid or a point set; on a {type(request.domain).__name__} use 'newton' or 'fft'"

    @classmethod
    def cost(cls, request: Request) -> float:
        count = _site_count(request)
        if _BYTES_PER_ENTRY * count**2 > request.memory_limit:
            return math.inf
        seconds = costs.DIRECT_PLAN + costs.MATRIX_ENTRY * count**2 + cls.seconds_per_cube * count**3
        return len(request.members) * seconds

    @classmethod
    def all_sites(cls, request: Request) -> FunctionalList:
        """Every functional that `tol` covers."""
        assert isinstance(request.domain, FiniteDomain)
        count = _site_count(request)
        what, remedy = f"method {cls.method!r} on {count} values", "use 'fft', 'newton' or 'lanczos'"
        require_memory(_BYTES_PER_ENTRY * count**2, request.memory_limit, what, remedy)
        return FunctionalList.partials(request.domain.points, request.derivatives)


def _site_count(request: Request) -> int:
    return costs.typical_points(request.domain) * len(multi_indices(request.domain.dim, request.derivatives))


@stored("expansion/cholesky", objects="sites", numbers="jitter complete num_coefficients")
class Cholesky(Dense):
    """f = L z on the points, with L Lᵀ = K; between them, the kriging interpolant of those values.

    A singular K is factorised with pivoting, up to its numerical rank. No jitter goes unreported.
    """

    method = "cholesky"
    seconds_per_cube = costs.CHOLESKY

    def __init__(self, sites: FunctionalList, jitter: float, complete: bool) -> None:
        self.sites, self.jitter, self.complete = sites, jitter, complete
        self.num_coefficients = len(sites)

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        sites = cls.all_sites(request)
        spend(cls.cost(request), f"factorising a matrix of {len(sites)} rows")
        noise = max(_rounding_error(member, sites) for member in request.members)
        if noise <= min(1e-9, request.target):
            jitter = torch.finfo(torch.float64).eps * math.sqrt(len(sites))
            return cls(sites, jitter, complete=True), Accuracy(noise, True)
        search = CenterSearch(request, cls.method)
        accuracy = search.run(min(SINGULAR, budget.DROPPED_PIVOTS * request.target))
        return cls(search.sites, search.jitter, complete=False), _padded(accuracy, 0.0)

    def basis(self, covariance: Covariance) -> TranslateBasis:
        return TranslateBasis(covariance, self.sites, self.jitter, complete=self.complete)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        basis = self.basis(member)
        accuracy = Truncation(basis, member, self.sites.points, request).accuracy()
        noise = _amplified_rounding(basis.factor) if self.complete else 0.0
        return _padded(accuracy, noise)


def _padded(accuracy: Accuracy, noise: float) -> Accuracy:
    # An error near rounding is measured no better than to its own size.
    return dataclasses.replace(accuracy, error=accuracy.error + min(accuracy.error, SINGULAR) + noise)


def _rounding_error(member: Covariance, sites: FunctionalList) -> float:
    """The error of paths from the factor without pivoting; infinite if there is none."""
    factor, failed = torch.linalg.cholesky_ex(sites.against(member, sites))
    return math.inf if failed else _amplified_rounding(factor)


def _amplified_rounding(factor: Tensor) -> float:
    """Off its own rows a factor is used through L⁻¹, which magnifies rounding by its norm, estimated here."""
    steps = torch.arange(len(factor), dtype=factor.dtype, device=factor.device)
    signs = torch.stack([torch.cos(k * steps**2) for k in (1, 2, 3, 4)], 1)
    probes = signs * factor.norm(dim=1, keepdim=True)
    norm = float(torch.linalg.solve_triangular(factor, probes, upper=False).norm())
    return 8 * torch.finfo(factor.dtype).eps * (norm if math.isfinite(norm) else math.inf)
