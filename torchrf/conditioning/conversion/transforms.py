"""BoTorch's transforms of inputs and outcomes, folded into a kernel and a mean."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf.conditioning.conversion.agreement import is_botorch
from torchrf.covariance import Covariance, Mapped
from torchrf.io import stored
from torchrf.kernels import freeze
from torchrf.kernels.freezing import Freezer


@stored("kernel/warped", objects="base_kernel transform")
class WarpedKernel(gpytorch.kernels.Kernel):
    """base(T(x), T(y)) for an input transform T."""

    def __init__(self, base: gpytorch.kernels.Kernel, transform: torch.nn.Module) -> None:
        super().__init__()
        self.base_kernel, self.transform = base, transform

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self.base_kernel(self.transform(x1), self.transform(x2), diag=diag, **params)


@stored("kernel/stretched")
class StretchedKernel(WarpedKernel):
    """A stationary kernel of rescaled inputs, in a form that the fast methods recognise."""

    transform: "Rescaling"

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Mapped(freezer.freeze(self.base_kernel), torch.diag(freezer.copy(self.transform.factor)))


@stored("transform/affine")
class Rescaling(torch.nn.Module):
    """x ↦ shift + factor x, axis by axis."""

    shift: Tensor
    factor: Tensor

    def __init__(self, shift: Tensor, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("shift", shift)
        self.register_buffer("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.shift + self.factor * x


def steps(transform: Any) -> list[Any]:
    """The transforms of a chain."""
    return list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]


def fold_inputs(
    kernel: gpytorch.kernels.Kernel, transform: torch.nn.Module, x: Tensor, source: Any
) -> tuple[gpytorch.kernels.Kernel, torch.nn.Module]:
    """The kernel of the raw inputs. An affine map keeps a stationary kernel's fast methods.

    Args:
        source: BoTorch's transform, of which `transform` is a part or the whole.
    """
    if all(is_botorch(step, "AffineInputTransform") for step in steps(source)):
        origin = x[:1]
        with torch.enable_grad():
            factor = torch.autograd.functional.vjp(transform, origin, torch.ones_like(origin))[1][0]
        transform = Rescaling(transform(origin)[0] - factor * origin[0], factor)
        if freeze(kernel).stationary:
            return StretchedKernel(kernel, transform), transform
    return WarpedKernel(kernel, transform), transform


def outcome_map(transform: Any, x: Tensor, outputs: int) -> Rescaling:
    """The map from the model's outcomes back to the user's, `(*batch, outputs)`, at a point `(*batch, 1, d)`."""
    shift, factor = x.new_zeros(*x.shape[:-1], outputs), x.new_ones(*x.shape[:-1], outputs)
    for step in steps(transform)[::-1] if transform is not None else ():
        if not is_botorch(step, "Standardize"):
            raise ValueError(
                f"the outcome transform {type(step).__name__} leaves no Gaussian posterior; only Standardize "
                "does. Transform the outcomes before building the model, and map the paths back"
            )
        shift, variance = step.untransform(shift, factor.square(), X=x)
        factor = variance.sqrt()
    return Rescaling(shift.squeeze(-2), factor.squeeze(-2))


def scaled(kernel: gpytorch.kernels.Kernel, variance: Tensor) -> gpytorch.kernels.Kernel:
    """A kernel in the units of the raw outcomes."""
    kernel = gpytorch.kernels.ScaleKernel(kernel).to(variance)
    kernel.outputscale = variance
    kernel.raw_outputscale.requires_grad_(False)
    return kernel
