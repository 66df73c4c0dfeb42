"""The four Krylov methods. Under `tol` they differ in how they apply B^(-1/2), for the preconditioned matrix B."""

import math
from typing import Self

import torch

from torchrf._core.checks import as_count
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.krylov.plan import Krylov, iteration_cost
from torchrf.io import stored
from torchrf.linalg.textbook import SWEEPS
from torchrf.operators.partials import multi_indices


@stored("expansion/lanczos")
class Lanczos(Krylov):
    """B^(-1/2) z ≈ ‖z‖ V T^(-1/2) e₁, where B V ≈ V T is the Lanczos factorisation started at z.

    It needs no bounds on the spectrum and the fewest products, so it is the Krylov method that `"auto"` takes.
    """

    method = "lanczos"
    least_cost = costs.DOMAIN_SEARCH

    @classmethod
    def cost(cls, request: Request) -> float:
        domain = request.domain
        if not isinstance(domain, FiniteDomain):
            return math.inf
        kinds = len(multi_indices(domain.dim, request.derivatives))
        total, kept = kinds * domain.size, kinds * _expected_size(domain, request)
        factors = costs.NEIGHBORHOOD * total + costs.PIVOT * kept
        products = iteration_cost(kept, request) + costs.KERNEL_VALUE * kept * (total - kept)
        return len(request.members) * (cls.least_cost + (factors + products) * kinds**2)


@stored("expansion/chebyshev")
class Chebyshev(Krylov):
    """B^(-1/2) z ≈ p(B) z, where p is the Chebyshev series of λ^(-1/2) on B's measured spectrum.

    The polynomial does not depend on z, so the paths are exactly linear in it.
    """

    method = "chebyshev"


@stored("expansion/cg")
class ConjugateGradient(Krylov):
    """B^(-1/2) z ≈ Σ cⱼ (B + sⱼ)⁻¹ z, all shifts from one run of conjugate gradients, which keeps no basis.

    Under `iterations=k` it is the textbook sampler Σ ζᵢ K pᵢ / √(pᵢᵀ K pᵢ) over the k directions pᵢ of a run
    from a random start, which misses all variance outside them.
    """

    method = "cg"


@stored("expansion/gradient_scan")
class GradientScan(Krylov):
    """Gibbs sweeps on the weights, each along a few conjugate directions grown from the gradient.

    Under `iterations=k` the chain starts at zero and makes `sweeps` sweeps of k directions. That mixes too
    slowly to reach a tolerance, so under `tol` multi-shift solves supply the state outside the directions,
    and one sweep draws it afresh along them, exactly.
    """

    method = "gradient_scan"

    @classmethod
    def plan(
        cls,
        request: Request,
        *,
        iterations: int | None = None,
        sweeps: int | None = None,
        neighbors: int | None = None,
        max_iterations: int | None = None,
    ) -> tuple[Self, Accuracy]:
        """As for the other Krylov methods; `sweeps` goes with `iterations`."""
        if iterations is not None:
            sweeps = SWEEPS if sweeps is None else as_count(sweeps, "sweeps")
            return cls._plan_textbook(request, iterations, sweeps, neighbors, max_iterations)
        if sweeps is not None:
            raise ValueError("sweeps= belongs to the textbook form; give iterations= too, or leave it out")
        return cls._plan_converged(request, neighbors, max_iterations, sweep=True)


def _expected_size(domain: FiniteDomain, request: Request) -> float:
    """About how many points thinning keeps: those at the spacing where cubic interpolation meets `tol`."""
    if isinstance(domain, Grid) or request.derivatives:
        return domain.size
    counts = 2.0 ** torch.arange(5, 21, dtype=torch.float64, device=domain.device)
    stencil = counts.new_tensor([0, -0.5, 0.5, -1.5, 1.5])
    weights = counts.new_tensor([16, -9, -9, 1, 1]) / 16
    offsets = (counts[:, None] ** (-1 / domain.dim) * stencil).flatten()[:, None] / math.sqrt(domain.dim)
    points = torch.lerp(domain.lower, domain.upper, 0.5 + offsets)
    matrix = request.members[-1](points, points)
    blocks = matrix.reshape(len(counts), 5, len(counts), 5).diagonal(dim1=0, dim2=2)
    missed = torch.einsum("i,ijk,j->k", weights, blocks, weights) / blocks[0, 0]
    enough = counts[missed <= request.target]
    return min(domain.size, 2 * float(enough[0])) if len(enough) else domain.size
