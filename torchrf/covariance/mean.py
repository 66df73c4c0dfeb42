"""A field's mean, frozen so that a path stays one function."""

from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real, require_finite
from torchrf.covariance.user_function import UserFunction
from torchrf.io import stored
from torchrf.operators import Functionals


@stored("field/mean", objects="function?", tensors="constant?")
class Mean:
    """A constant, a function of the points, or a module at its present parameters.

    Args:
        mean: A number, a tensor of the batch's shape, or a callable `(n, d) -> (*batch, n)`.
    """

    def __init__(self, mean: Any) -> None:
        self.function: UserFunction | None = None
        self.constant = None if callable(mean) else as_real(mean, "mean").clone()
        if callable(mean):
            self.function = (mean if isinstance(mean, UserFunction) else UserFunction(mean, "mean")).frozen()

    def __call__(self, at: Functionals) -> Tensor:
        """The mean under n functionals, `(..., n)`."""
        return self.values(at.points) if at.is_values else at.apply_to(self.values)

    def values(self, x: Tensor) -> Tensor:
        """The mean at points, `(..., n)`."""
        if self.function is None:
            assert self.constant is not None
            # Adding 0·x lets autograd differentiate the constant.
            return self.constant.to(x.device)[..., None] + 0 * x[:, 0]
        values = self.function(x)
        if values.dim() >= 2 and values.shape[-2:] == (len(x), 1):
            values = values.squeeze(-1)
        if values.dim() and values.shape[-1] != len(x):
            raise ValueError(
                f"mean must map points (n, d) to values (n,); for n = {len(x)} it gave {tuple(values.shape)}"
            )
        return values if values.dim() else values.expand(len(x))

    def check(self, points: Tensor, batch_shape: torch.Size) -> None:
        """Refuse a mean that is not finite at these points, or does not fit the kernel's batch."""
        values = self.values(points)
        require_finite(values, "mean")
        shape = values.shape[:-1]
        if len(shape) > len(batch_shape) or any(
            n not in (1, b) for n, b in zip(shape[::-1], batch_shape[::-1], strict=False)
        ):
            raise ValueError(
                f"mean has the batch shape {tuple(shape)}, but the kernel has {tuple(batch_shape)}; "
                "give a number, or a function from points (n, d) to values (n,)"
            )
