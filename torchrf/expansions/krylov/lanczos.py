"""Lanczos' approximation of the matrix root."""

import math

from torchrf.domains import FiniteDomain
from torchrf.expansions.base import Request
from torchrf.expansions.krylov.plan import Krylov, expected_size
from torchrf.io import stored
from torchrf.operators.partials import multi_indices


@stored("expansion/lanczos")
class Lanczos(Krylov):
    """B^(-1/2) z ≈ ‖z‖ V T^(-1/2) e₁, where B V ≈ V T is the Lanczos factorisation started at z.

    It needs no bounds on the spectrum and the fewest products, so it is the Krylov method that `"auto"` takes.
    """

    method = "lanczos"
    least_cost = 0.04

    @classmethod
    def cost(cls, request: Request) -> float:
        domain = request.domain
        if not isinstance(domain, FiniteDomain):
            return math.inf
        kinds = len(multi_indices(domain.dim, request.derivatives))
        total, kept = kinds * domain.size, kinds * expected_size(request)
        entry, products = 6e-9 * kinds**2, 12
        unstored = max(0.0, kept**2 / 2 - request.memory_limit / 32)
        matrix = kept**2 / 2 * (entry + products * 1.5e-9) + products * entry * unstored
        factors = (2e-5 * total + 4e-5 * kept) * kinds**2
        return len(request.members) * (cls.least_cost + factors + matrix + entry * kept * (total - kept))
