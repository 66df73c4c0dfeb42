"""The kernels of smoothed white noise: the convolution of a kernel with itself, and a field's `smoother=`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf._core.checks import as_constant, as_positive
from torchrf.covariance import Covariance
from torchrf.covariance.convolution import Convolved, SmoothedNoise
from torchrf.covariance.features import LagFunction
from torchrf.covariance.user_function import UserFunction
from torchrf.domains import Domain
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel, WrapperKernel
from torchrf.kernels.freezing import Freezer, freeze
from torchrf.kernels.parameters import require_kernel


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
        if covariance.has_nugget:
            raise ValueError("smoother must have no NuggetKernel, of which an integral sees nothing")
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


@stored("kernel/smoothed_noise", objects="smoother", numbers="reach?")
class SmoothedNoiseKernel(FreezableKernel):
    """∫ h(x − u) h(y − u) du, for a stationary kernel h or a function of lags `(n, d) -> (n,)`.

    As a kernel holds the smoother, its parameters train, and are named, like any kernel's.
    """

    is_stationary = True

    def __init__(self, smoother: Kernel | Callable[[Tensor], Tensor], reach: float | None = None) -> None:
        super().__init__()
        if isinstance(smoother, Kernel):
            # It refuses a kernel that cannot smooth.
            ConvolutionKernel(smoother)
            if reach is not None:
                raise ValueError("reach tapers a function or a Module; a kernel has its own, so leave it out")
        elif not callable(smoother):
            raise TypeError(
                f"smoother must be a kernel, or a function of lags (n, d) -> (n,); got {smoother!r}"
            )
        self.smoother, self.reach = smoother, None if reach is None else as_positive(reach, "reach")
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        smoother, unit = self.smoother, freezer.ones(self)
        if isinstance(smoother, Kernel):
            return SmoothedNoise(freezer.freeze(smoother), unit)
        return SmoothedNoise(LagFunction(unit, freezer.function(smoother, "smoother"), self.reach), unit)


def _require_no_outside_gradient(smoother: Callable[[Tensor], Any], domain: Domain) -> None:
    """A field follows a Module's parameters and buffers, and no other tensor that a smoother reads."""
    lags = torch.stack([domain.lower - domain.lower, domain.upper - domain.lower])
    state = {key: value.detach() for key, value in UserFunction(smoother, "smoother").tensors().items()}
    as_constant(
        UserFunction(smoother, "smoother", state)(lags),
        "a tensor that the smoother reads",
        "As a parameter of a Module it trains, and params= can stand in for it",
    )


def kernel_of_smoother(
    kernel: Kernel | None, options: Mapping[str, Any], domain: Domain, tol: float
) -> Kernel:
    """The kernel of a field with `smoother=`. Warns if the user gave one that differs from it."""
    own = SmoothedNoiseKernel(options["smoother"], options.get("reach"))
    if not isinstance(own.smoother, Kernel):
        _require_no_outside_gradient(own.smoother, domain)
    if kernel is None or (
        isinstance(kernel, ConvolutionKernel | SmoothedNoiseKernel) and kernel.smoother is own.smoother
    ):
        return own
    require_kernel(kernel)
    with torch.no_grad():
        corner, steps = (
            domain.precise.lower.cpu(),
            torch.logspace(-3, 0, 16, dtype=torch.float64, device="cpu"),
        )
        spans = torch.diag(domain.precise.upper.cpu() - corner)
        points = torch.cat([corner[None], (corner + steps[:, None, None] * spans).flatten(0, 1)])
        asked, given = (freeze(each, device="cpu")(points[:1], points) for each in (kernel, own))
        gap = float((asked - given).abs().max() / asked.abs().max())
    if gap > tol or math.isnan(gap):
        warn_accuracy(
            f"the smoother sets the covariance, and it differs from the kernel by {gap:.2g} of the variance. "
            "Pass kernel=None to use the smoother alone, or leave out smoother= to use the kernel's own root"
        )
    return own
