"""The user's `smoother=`, held by a kernel: so its parameters train, and are named, like any kernel's."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf._core.checks import as_constant, as_positive
from torchrf.covariance import Covariance
from torchrf.covariance.convolution import SmoothedNoise
from torchrf.covariance.features import LagFunction
from torchrf.covariance.user_function import UserFunction
from torchrf.domains import Domain
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.convolution import ConvolutionKernel
from torchrf.kernels.freezing import Freezer, freeze
from torchrf.kernels.parameters import require_kernel


@stored("kernel/smoothed_noise", objects="smoother", numbers="reach?")
class SmoothedNoiseKernel(FreezableKernel):
    """∫ h(x − u) h(y − u) du, for a stationary kernel h or a function of lags `(n, d) -> (n,)`."""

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
        corner, steps = domain.lower.cpu(), torch.logspace(-3, 0, 16, dtype=torch.float64, device="cpu")
        spans = torch.diag(domain.upper.cpu() - corner)
        points = torch.cat([corner[None], (corner + steps[:, None, None] * spans).flatten(0, 1)])
        asked, given = (freeze(each, device="cpu")(points[:1], points) for each in (kernel, own))
        gap = float((asked - given).abs().max() / asked.abs().max())
    if gap > tol or math.isnan(gap):
        warn_accuracy(
            f"the smoother sets the covariance, and it differs from the kernel by {gap:.2g} of the variance. "
            "Pass kernel=None to use the smoother alone, or leave out smoother= to use the kernel's own root"
        )
    return own
