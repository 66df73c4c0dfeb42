"""The kernel of a finite expansion."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchrf._core.checks import as_constant
from torchrf.covariance import Covariance
from torchrf.covariance.features import Features
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel
from torchrf.kernels.freezing import Freezer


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
        if not callable(basis):
            raise TypeError(f"basis must be a callable (n, d) -> (n, m), got {basis!r}")
        for module in basis.modules() if isinstance(basis, nn.Module) else ():
            for name, value in vars(module).items():
                # One with a history is a cache, such as that of `weight_norm`.
                if isinstance(value, Tensor) and value.is_leaf:
                    as_constant(
                        value,
                        f"the basis's attribute {name!r}",
                        "As an nn.Parameter it trains, and params= can stand in for it",
                    )
        self.basis = basis
        self._mark_placement()

    def _freeze(self, freezer: Freezer) -> Covariance:
        basis = freezer.function(self.basis, "basis")
        if basis.batched:
            raise ValueError(f"params cannot add batch axes to the basis's parameters {list(basis.batched)}")
        return Features(freezer.ones(self), basis)
