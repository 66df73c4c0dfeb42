"""A kernel whose lengthscale varies from place to place."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf.covariance import Covariance, Radial, Scaled
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.nonstationary import Nonstationary
from torchrf.covariance.normal_form import scaled_base, terms
from torchrf.errors import warn
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel, WrapperKernel
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.parameters import require_function


@stored("kernel/nonstationary", objects="lengthscale_field")
class NonstationaryKernel(WrapperKernel):
    """Paciorek and Schervish's kernel: an isotropic `base` with a lengthscale that depends on the place.

    K(x, y) = |Σ(x)|^¼ |Σ(y)|^¼ |S|^−½ base(r), where S = (Σ(x) + Σ(y))/2 and r² = (x − y)ᵀ S⁻¹ (x − y).

    A scalar field ℓ gives Σ = ℓ² I. A matrix field L holds lengthscales too, and gives Σ = L Lᵀ: ℓ I is the scalar
    field ℓ, diag(ℓ₁, ℓ₂) has one for each axis, and R diag(ℓ₁, ℓ₂) has them along the columns of a rotation R.

    The base's own lengthscale multiplies the field. At 1, where our kernels start, a constant field ℓ gives the
    stationary kernel of lengthscale ℓ. It trains like any parameter. GPyTorch's kernels start at 0.693, and one that
    was left there gets a warning. The variance is the base's everywhere, and so is the smoothness if the field's is.

    Args:
        base: a Matérn, RBF or rational quadratic kernel with one lengthscale, or multiples, sums and products of
            such. These are valid in every dimension. Its `active_dims` become this kernel's, as in a `ScaleKernel`.
        lengthscale: a callable `(n, d) -> (n,)` of positive values, or `(n, d) -> (n, d, d)` of invertible matrices.
            If it is a Module, its parameters train. It is kept as `lengthscale_field`.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`. The field sees the active dimensions only.

    Examples:
        >>> from torchrf.kernels import RBFKernel
        >>> kernel = NonstationaryKernel(RBFKernel(), lambda x: 1 + x[:, 0])
        >>> round(kernel(torch.tensor([0.0, 1.0])).to_dense()[0, 1].item(), 4)  # √(2/2.5) exp(−1/5)
        0.7323
    """

    is_stationary = False

    def __init__(self, base: Kernel, lengthscale: Callable[[Tensor], Tensor], **kwargs: Any) -> None:
        super().__init__(base, **kwargs)
        if base.active_dims is not None:
            if self.active_dims is not None:
                raise ValueError("give active_dims to NonstationaryKernel or to its base, not to both")
            self.register_buffer("active_dims", base.active_dims)
        require_function(lengthscale, "lengthscale", "(n, d) -> (n,) or (n, d, d)")
        self.lengthscale_field = lengthscale
        with torch.no_grad():
            _require_gaussian_mixture(Freezer(torch.float32, None, lasting=False).freeze_forward(base))
        for part in base.modules():
            theirs = isinstance(part, Kernel) and not isinstance(part, FreezableKernel)
            if theirs and part.has_lengthscale and not part.raw_lengthscale.any():
                warn(
                    f"the base's {type(part).__name__} is at GPyTorch's initial lengthscale, "
                    f"{part.lengthscale.mean():.3g}, which multiplies the lengthscale field. Set its lengthscale "
                    "to 1 for the field's values to be the lengthscales"
                )

    def _placed_parameters(self) -> list[Tensor]:
        # The field is called in the precision of the points, whatever its own.
        return [value for name, value in self.named_parameters() if not name.startswith("lengthscale_field.")]

    def _freeze(self, freezer: Freezer) -> Covariance:
        base = freezer.freeze_forward(self.base_kernel)
        _require_gaussian_mixture(base)
        radial, variance = scaled_base(base, Radial) or (as_radial(base), 1.0)
        assert radial is not None
        field = freezer.function(self.lengthscale_field, "lengthscale")
        covariance = Nonstationary(radial, field, freezer.ones(self))
        return Scaled(covariance, variance) if isinstance(variance, Tensor) else covariance


def _require_gaussian_mixture(base: Covariance) -> None:
    """Refuse a base that is not known to be isotropic and valid in every dimension."""
    for term in terms(base):
        if not term.factors:
            raise ValueError("base must have no constant term; add it to the NonstationaryKernel instead")
        for part, maps, _ in term.factors:
            if maps or (isinstance(part, Radial) and not part.is_isotropic):
                raise ValueError(
                    "base must be isotropic, but it has a lengthscale for each axis (ARD), a matrix, or parts with "
                    "active_dims of their own; put the anisotropy in a lengthscale field of matrices (n, d, d)"
                )
            if not isinstance(part, Radial):
                cause = f"its {type(part).__name__} part is not known to be a function of distance alone"
            elif part.profile.compact:
                cause = "a compactly supported kernel is not"
            elif part.drift_degree >= 0:
                cause = "it is only conditionally positive definite"
            elif not part.profile.gaussian_mixture:
                cause = f"its {type(part.profile).__name__} is not known to be"
            else:
                continue
            raise ValueError(
                f"base must be isotropic and positive definite in every dimension, but {cause}; "
                "use a Matérn, RBF or rational quadratic kernel"
            )
