"""Polyharmonic generalised covariances, and their anchored forms."""

from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf._core.checks import as_constant, as_points, as_positive
from torchrf._core.devices import move, sparing_float64
from torchrf.covariance import Anchored, Covariance, PolyharmonicProfile, Radial
from torchrf.covariance.anchoring import checked_anchors
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer, freeze


@stored("kernel/polyharmonic", numbers="exponent")
class PolyharmonicKernel(FreezableKernel):
    """The generalised covariance ±r^β, or ±r^β ln r for even β, signed to be conditionally positive definite.

    It is indefinite, so GPyTorch's models need `.anchored(points)`. For β < 2 the field is fractional
    Brownian, with Hurst index β/2 and Var(f(x) − f(y)) = 2 r^β. Its spectral density is a power law,
    proportional to |ω|^(−d − β).

    Args:
        exponent: β > 0.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> import torch
        >>> kernel = PolyharmonicKernel(1.0).anchored([[0.0]])
        >>> kernel(torch.tensor([1.0, 3.0])).to_dense().tolist()
        [[2.0, 2.0], [2.0, 6.0]]
    """

    is_stationary = True

    def __init__(self, exponent: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.exponent = as_positive(exponent, "exponent")
        self._mark_placement()

    @property
    def drift_degree(self) -> int:
        """⌊β/2⌋: the field is defined up to a polynomial of this degree."""
        return PolyharmonicProfile(self.exponent).drift_degree

    def anchored(self, points: Any) -> "AnchoredKernel":
        """The positive definite kernel of the field that is 0 at the points (q, d).

        They must determine a polynomial of degree `drift_degree`. With just enough of them, the increments
        keep their law; each further one is a condition on the field.
        """
        return AnchoredKernel(self, points)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Radial(PolyharmonicProfile(self.exponent), freezer.ones(self, 1))


@stored("kernel/anchored", objects="base_kernel")
class AnchoredKernel(FreezableKernel):
    """A conditionally positive definite kernel, made positive definite by fixing its field to 0 at anchors.

    Args:
        base: a polyharmonic kernel, perhaps scaled, made anisotropic or added to others.
        points: the anchors (q, d). They are kept in the buffer `anchors`, on the active axes only.

    Examples:
        >>> AnchoredKernel(PolyharmonicKernel(3.0), [0.0, 1.0]).anchors.shape
        torch.Size([2, 1])
    """

    def __init__(self, base: Kernel, points: Any) -> None:
        degree = freeze(base).drift_degree
        super().__init__(active_dims=base.active_dims)
        self.base_kernel = base
        anchors = as_points(as_constant(points, "points"), "points")
        if base.active_dims is not None and anchors.shape[1] > int(base.active_dims.max()):
            anchors = anchors[:, base.active_dims]
        self.register_buffer("anchors", checked_anchors(anchors, degree).clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_float64(fn), recurse)

    def _freeze(self, freezer: Freezer) -> Covariance:
        anchors = move(self.anchors, freezer.device or torch.empty(0).device).clone()
        return Anchored(freezer.freeze_forward(self.base_kernel), anchors)
