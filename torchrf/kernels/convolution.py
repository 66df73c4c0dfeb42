"""The covariance of smoothed white noise."""

from typing import Any

from gpytorch.kernels import Kernel

from torchrf.covariance import Covariance
from torchrf.covariance.convolution import Convolved
from torchrf.io import stored
from torchrf.kernels.base import WrapperKernel
from torchrf.kernels.freezing import Freezer, freeze


@stored("kernel/convolution")
class ConvolutionKernel(WrapperKernel):
    """K(x, y) = ∫ smoother(x, u) smoother(u, y) du: the covariance of white noise smoothed by a kernel.

    The integral is over the whole space of the points, and is not normalised. RBF and Matérn smoothers have
    closed forms (Matérn ν gives 2ν + d/2). Other radial ones are integrated once into a table. The rest are
    summed on a lattice, which is slow, and warns if it is more than 1e-3 off.

    Args:
        smoother: a stationary kernel that is square integrable. It is held as `base_kernel`.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> kernel = ConvolutionKernel(MaternKernel(nu=0.5))  # (1 + r) exp(−r) on a line
        >>> kernel(torch.tensor([0.0, 1.0])).to_dense()[0].detach()
        tensor([1.0000, 0.7358])
    """

    def __init__(self, smoother: Kernel, **kwargs: Any) -> None:
        super().__init__(smoother, **kwargs)
        covariance = freeze(smoother)
        if covariance.drift_degree >= 0 or not (covariance.stationary or smoother.is_stationary):
            raise ValueError(
                "smoother must be a stationary kernel that decays, so that its convolution exists"
            )

    @property
    def smoother(self) -> Kernel:
        """The kernel that smooths the noise."""
        return self.base_kernel

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Convolved(freezer.freeze(self.base_kernel), freezer.ones(self))
