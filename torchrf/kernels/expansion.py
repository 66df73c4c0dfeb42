"""The kernel of a finite expansion."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.features import Features
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.parameters import require_function


@stored("kernel/expansion", objects="basis")
class ExpansionKernel(FreezableKernel):
    """K(x, y) = Σ w_k(x) w_k(y).

    Args:
        basis: a callable `(n, d) -> (n, m)` that gives the w_k. If it is a Module, its parameters train.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> import torch
        >>> kernel = ExpansionKernel(lambda x: torch.cat([x, x**2], -1))
        >>> kernel(torch.tensor([1.0, 2.0])).to_dense().tolist()
        [[2.0, 6.0], [6.0, 20.0]]
    """

    def __init__(self, basis: Callable[[Tensor], Tensor], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_function(basis, "basis", "(n, d) -> (n, m)")
        self.basis = basis
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        basis = freezer.function(self.basis, "basis")
        if basis.batched:
            raise ValueError(f"params cannot add batch axes to the basis's parameters {list(basis.batched)}")
        return Features(freezer.ones(self), basis)
