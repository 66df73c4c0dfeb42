"""A Chebyshev polynomial for the matrix root."""

from torchrf.expansions.krylov.plan import Krylov
from torchrf.io import stored


@stored("expansion/chebyshev")
class Chebyshev(Krylov):
    """B^(-1/2) z ≈ p(B) z, where p is the Chebyshev series of λ^(-1/2) on B's measured spectrum.

    The polynomial does not depend on z, so the paths are exactly linear in it.
    """

    method = "chebyshev"
