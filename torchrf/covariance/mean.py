"""A field's mean, frozen so that a path stays one function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real, require_finite
from torchrf.covariance.snapshots import swapped
from torchrf.io import stored
from torchrf.operators import Functionals


@stored("field/mean", objects="function?", tensors="state")
class Mean:
    """A constant, a function of the points, or a module at its present parameters.

    Args:
        mean: A number, a tensor of the batch's shape, or a callable `(n, d) -> (*batch, n)`.
    """

    def __init__(self, mean: Any) -> None:
        self.function: Callable[[Tensor], Any] | None = mean if callable(mean) else None
        self.state: dict[str, Tensor] = {}
        if isinstance(mean, torch.nn.Module):
            self.state = {
                name: value.clone() for name, value in (*mean.named_parameters(), *mean.named_buffers())
            }
        elif self.function is None:
            self.state = {"constant": as_real(mean, "mean").clone()}

    def __call__(self, at: Functionals) -> Tensor:
        """The mean under n functionals, `(..., n)`."""
        return self.values(at.points) if at.is_values else at.apply_to(self.values)

    def values(self, x: Tensor) -> Tensor:
        """The mean at points, `(..., n)`."""
        if self.function is None:
            # Adding 0·x lets autograd differentiate the constant.
            return self.state["constant"].to(x.device)[..., None] + 0 * x[:, 0]
        if isinstance(self.function, torch.nn.Module):
            state = {name: value.to(x.device) for name, value in self.state.items()}
            with swapped(self.function, state, x.dtype):
                result = self.function(x)
        else:
            result = self.function(x)
        values = as_real(result, "the mean's result").to(x.device)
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
