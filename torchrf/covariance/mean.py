"""A field's mean, frozen so that a path stays one function."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move
from torchrf.covariance.pairs import total
from torchrf.covariance.user_function import UserFunction
from torchrf.io import stored
from torchrf.operators import Functionals


@stored("field/mean", objects="function?", tensors="constant?", numbers="outputs?")
class Mean:
    """A constant, a function of the points, or a module at its present parameters.

    Args:
        mean: A number, a tensor of the batch's shape, or a callable `(n, d) -> (*batch, n)`.
        outputs: The field's, if it has several. Tensors and results then have a last axis for them.
    """

    outputs: int | None = None

    def __init__(self, mean: Any, outputs: int | None = None) -> None:
        self.outputs = outputs
        self.function: UserFunction | None = None
        self.constant = None if callable(mean) else as_real(mean, "mean").clone()
        if callable(mean):
            self.function = (mean if isinstance(mean, UserFunction) else UserFunction(mean, "mean")).frozen()

    def __call__(self, at: Functionals) -> Tensor:
        """The mean under n functionals, `(..., n)`."""
        if at.has_outputs:
            shares = at.by_output(self.outputs).items()
            return total([own.apply_to(functools.partial(self._of_output, j)) for j, own in shares])
        return self.values(at.points) if at.is_values else at.apply_to(self.values)

    def _of_output(self, index: int, x: Tensor) -> Tensor:
        return self.values(x)[..., index]

    def _of_outputs(self, x: Tensor, count: int) -> Tensor:
        if self.constant is not None:
            if self.constant.shape[-1:] not in ((), (1,), (count,)):
                raise ValueError(
                    f"mean must be one number, or one for each of the {count} outputs; "
                    f"got shape {tuple(self.constant.shape)}"
                )
            return move(torch.atleast_1d(self.constant), x.device)[..., None, :] + 0 * x[:, :1].expand(
                -1, count
            )
        assert self.function is not None
        values = self.function(x)
        if values.shape[-2:] != (len(x), count):
            raise ValueError(
                f"the kernel has {count} outputs, so mean must map points (n, d) to values (n, {count}), as a "
                f"MultitaskMean does; for n = {len(x)} it gave {tuple(values.shape)}"
            )
        return values

    def values(self, x: Tensor) -> Tensor:
        """The mean at points, `(..., n)` or `(..., n, outputs)`."""
        if self.outputs:
            return self._of_outputs(x, self.outputs)
        if self.function is None:
            assert self.constant is not None
            # Adding 0·x lets autograd differentiate the constant.
            return move(self.constant, x.device)[..., None] + 0 * x[:, 0]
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
        shape = values.shape[: -2 if self.outputs else -1]
        if len(shape) > len(batch_shape) or any(
            n not in (1, b) for n, b in zip(shape[::-1], batch_shape[::-1], strict=False)
        ):
            raise ValueError(
                f"mean has the batch shape {tuple(shape)}, but the kernel has {tuple(batch_shape)}; "
                "give a number, or a function from points (n, d) to values (n,)"
            )
