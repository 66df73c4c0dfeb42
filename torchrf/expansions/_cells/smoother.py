"""The user's `smoother=`, held by a kernel: so its parameters train, and are named, like any kernel's."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchrf._tensors import as_constant, as_positive, as_real, broadcast_shapes
from torchrf.domains import Domain
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.kernels import Covariance, freeze
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.convolution import ConvolutionKernel, Convolved
from torchrf.kernels.expansion import Features
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.pairs import Pairs, Term
from torchrf.kernels.parameters import require_kernel
from torchrf.kernels.snapshots import private_copy, snapshot
from torchrf.operators.autodiff import autograd_partials


@stored("covariance/smoothed_noise")
class SmoothedNoise(Convolved):
    """The covariance of white noise under a smoother, `base`, that the paths are to use as it stands."""


@stored("covariance/lag_function", numbers="batched reach?")
class LagFunction(Features):
    """h(x − y) for a function h, tapered to zero at `reach`. It need be neither even nor positive definite.

    The entries of `state` that `batched` names have batch axes in front of the given number of their own.
    """

    stationary = True

    def __init__(
        self,
        unit: Tensor,
        function: Callable[[Tensor], Any],
        state: dict[str, Tensor],
        batched: dict[str, int],
        reach: float | None,
    ) -> None:
        super().__init__(unit, function, state)
        self.batched, self.reach = batched, reach

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(
            *(self.state[key].shape[: self.state[key].dim() - n] for key, n in self.batched.items())
        )

    def support(self, dim: int) -> Tensor | None:
        return None if self.reach is None else self.unit.new_full((*self.batch_shape, dim), self.reach)

    def _member(self, shape: torch.Size, index: tuple[int, ...]) -> Self:
        member = copy.copy(self)
        member.state, member.batched = dict(self.state), {}
        for key, dims in self.batched.items():
            value = self.state[key]
            member.state[key] = value.expand(shape + value.shape[value.dim() - dims :])[index]
        return member

    def _at_lags(self, lags: Tensor) -> Tensor:
        if self.batched:
            return torch.stack([member._at_lags(lags) for member in self.members()]).unflatten(
                0, self.batch_shape
            )
        values = as_real(self._call(lags), "smoother(lags)")
        if values.shape not in (lags.shape[:1], (lags.shape[0], 1)):
            raise ValueError(
                f"smoother must map lags (n, d) to values (n,); it maps {tuple(lags.shape)} to {tuple(values.shape)}"
            )
        values = values.to(lags.dtype).reshape(-1)
        if self.reach is None:
            return values
        return values * (1 - (lags / self.reach).square()).clamp(min=0).square().prod(-1)

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
        lags = torch.stack([pairs.difference(axis) for axis in range(pairs.dim)], -1)
        orders = [tuple(map(sum, zip(*term, strict=True))) for term in terms]
        partials = autograd_partials(self._at_lags, lags.flatten(0, -2), orders)
        return [
            (-1) ** sum(right) * partial.unflatten(-1, lags.shape[:-1])
            for (_, right), partial in zip(terms, partials, strict=True)
        ]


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
        if not isinstance(smoother, nn.Module):
            return SmoothedNoise(LagFunction(unit, smoother, {}, {}, self.reach), unit)
        held = private_copy(smoother) if freezer.lasting else smoother
        return SmoothedNoise(LagFunction(unit, held, *snapshot(smoother, freezer), self.reach), unit)


def _require_no_outside_gradient(smoother: Callable[[Tensor], Any], domain: Domain) -> None:
    """A field follows a Module's parameters and buffers, and no other tensor that a smoother reads."""
    lags = torch.stack([domain.lower - domain.lower, domain.upper - domain.lower])
    state = {}
    if isinstance(smoother, nn.Module):
        held = (*smoother.named_parameters(), *smoother.named_buffers())
        state = {name: value.detach().to(lags.device) for name, value in held}
    as_constant(
        LagFunction(lags.new_ones(()), smoother, state, {}, None)._at_lags(lags),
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
