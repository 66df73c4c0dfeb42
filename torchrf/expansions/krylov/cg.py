"""The conjugate-gradient sampler."""

from torchrf.expansions.krylov.plan import Krylov
from torchrf.io import stored


@stored("expansion/cg")
class ConjugateGradient(Krylov):
    """B^(-1/2) z ≈ Σ cⱼ (B + sⱼ)⁻¹ z, all shifts from one run of conjugate gradients, which keeps no basis.

    Under `iterations=k` it is the textbook sampler Σ ζᵢ K pᵢ / √(pᵢᵀ K pᵢ) over the k directions pᵢ of a run
    from a random start, which misses all variance outside them.
    """

    method = "cg"
