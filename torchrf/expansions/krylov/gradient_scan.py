"""The gradient scan Gibbs sampler."""

from typing import Self

from torchrf._core.checks import as_count
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.krylov.plan import Krylov
from torchrf.expansions.krylov.weights import Iteration
from torchrf.io import stored
from torchrf.linalg import textbook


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
            sweeps = textbook.SWEEPS if sweeps is None else as_count(sweeps, "sweeps")
            return cls._plan_textbook(request, iterations, sweeps, neighbors, max_iterations)
        if sweeps is not None:
            raise ValueError("sweeps= belongs to the textbook form; give iterations= too, or leave it out")
        expansion, accuracy = cls._plan_converged(request, neighbors, max_iterations)
        basis = expansion.planned_cache
        assert basis is not None and isinstance(expansion.rule, Iteration)
        expansion.rule.directions = textbook.gradient_directions(
            basis.padded, basis.nugget, textbook.DIRECTIONS
        )
        expansion.num_coefficients = basis.size = basis.size + expansion.rule.directions.shape[-1]
        return expansion, accuracy
