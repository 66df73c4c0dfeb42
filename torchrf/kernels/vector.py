"""The kernels of vector fields without divergence, or without curl."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf.covariance import Covariance, Scaled
from torchrf.covariance.outputs import MultiOutput, Potential, single_output
from torchrf.covariance.zonal import lives_on_sphere
from torchrf.io import stored
from torchrf.kernels.base import WrapperKernel
from torchrf.kernels.derived import refuse_if_rough
from torchrf.kernels.freezing import Freezer, freeze


@stored("kernel/potential", numbers="dim")
class PotentialKernel(WrapperKernel):
    """The kernel of first derivatives of independent fields, each with the covariance `base`."""

    def __init__(self, base: Kernel, dim: int, **kwargs: Any) -> None:
        super().__init__(base, **kwargs)
        self.dim = as_count(dim, "dim")
        if self.dim not in (2, 3):
            raise ValueError(f"dim must be 2 or 3, the dimension of the points and of the vectors; got {dim}")
        if lives_on_sphere(single_output(freeze(base), "base")):
            raise ValueError(
                "base must be a kernel of space: one of the sphere has no derivative across the surface"
            )
        refuse_if_rough(base, 1)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.dim

    def _table(self) -> Any:
        """As `Potential` takes it."""
        raise NotImplementedError

    def _freeze(self, freezer: Freezer) -> Covariance:
        base = freezer.freeze(self.base_kernel)
        if self._batch_shape:
            base = Scaled(base, freezer.ones(self))
        return MultiOutput([Potential(base, self._table())])

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} does not support last_dim_is_batch")
        return super().forward(x1, x2, diag=diag, **params)


@stored("kernel/divergence_free")
class DivergenceFreeKernel(PotentialKernel):
    """K(τ) = (∇∇ᵀ − Δ I) base(τ): the covariance of an incompressible flow.

    The field is (∂ψ/∂x₂, −∂ψ/∂x₁) in two dimensions, and ∇ × (ψ₁, ψ₂, ψ₃) in three, for independent ψ with the
    covariance `base`, which need not be stationary. Nothing is normalised: over an RBF kernel of lengthscale ℓ each
    component has the variance (dim − 1)/ℓ². The matrix is (n1 dim, n2 dim), with the rows of each point together.

    Args:
        base: any single-output kernel of smoothness ν > 1.
        dim: 2 or 3.
        **kwargs: `batch_shape`, `active_dims`.

    Examples:
        >>> import torch, torchrf as rf
        >>> kernel = DivergenceFreeKernel(rf.RBFKernel(lengthscale=0.5), 2)
        >>> kernel(torch.zeros(1, 2), diag=True).detach()
        tensor([4., 4.])
        >>> rf.RandomField(kernel, rf.Grid((32, 32))).sample((8,)).values().shape
        torch.Size([8, 32, 32, 2])
    """

    def _table(self) -> Any:
        if self.dim == 2:
            return ((0, 1, 1.0),), ((0, 0, -1.0),)
        return tuple([((k, j, 1.0), (j, k, -1.0)) for j, k in ((1, 2), (2, 0), (0, 1))])


@stored("kernel/curl_free")
class CurlFreeKernel(PotentialKernel):
    """K(τ) = −∇∇ᵀ base(τ): the covariance of the gradient ∇φ of a field with the covariance `base`.

    `base` need not be stationary. Nothing is normalised: over an RBF kernel of lengthscale ℓ each component has the
    variance 1/ℓ². The matrix is (n1 dim, n2 dim), with the rows of each point together.

    Args:
        base: any single-output kernel of smoothness ν > 1.
        dim: 2 or 3.
        **kwargs: `batch_shape`, `active_dims`.

    Examples:
        >>> import torch, torchrf as rf
        >>> CurlFreeKernel(rf.RBFKernel(lengthscale=0.5), 3)(torch.zeros(1, 3), diag=True).detach()
        tensor([4., 4., 4.])
    """

    def _table(self) -> Any:
        return tuple([((0, axis, 1.0),) for axis in range(self.dim)])
