"""A user's function or module, frozen so that what is built on it stays one function."""

import copy
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real
from torchrf._core.devices import call_user, move
from torchrf._core.products import may_round
from torchrf.covariance.batching import Batched
from torchrf.io import stored


@stored("functions/user", objects="function", tensors="state?", numbers="batched narrow", text="name")
class UserFunction(Batched):
    """A mean, drift, basis, smoother or kernel of the user's, called in the precision of the points if it allows.

    Args:
        function: Any callable.
        name: What messages call it.
        state: What stands in for a module's parameters and buffers; None for its own, as they are at each call.
        batched: The entries of `state` that have batch axes, and how many axes of their own follow those.
    """

    calls_user_code = True

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        state: dict[str, Tensor] | None = None,
        batched: dict[str, int] | None = None,
    ) -> None:
        self.function, self.name, self.state, self.batched = function, name, state, batched or {}
        self.narrow = False

    def tensors(self) -> dict[str, Tensor]:
        """The parameters and buffers that it computes with."""
        if self.state is not None or not isinstance(self.function, nn.Module):
            return self.state or {}
        return dict([*self.function.named_parameters(), *self.function.named_buffers()])

    def frozen(self) -> Self:
        """The same function, deaf to later changes of a module's tensors. Gradients still reach them."""
        clone = copy.copy(self)
        clone.state = {key: value.clone() for key, value in self.tensors().items()}
        return clone

    def tried_on(self, points: Tensor) -> Self:
        """Find out once whether it takes float32 only, which a compiler cannot do on the way."""
        with torch.no_grad():
            try:
                call_user(self._call, points)
            except RuntimeError:
                self.narrow = True
                self(points)
        return self

    def in_place(self, like: Tensor) -> AbstractContextManager:
        """A block in which a module holds `tensors`, in the dtype and on the device of `like`.

        `torch.func.functional_call` would do this for `__call__` alone, and not under the tracer.
        """
        if not isinstance(self.function, nn.Module):
            return nullcontext()
        state = {
            key: move(value, like.device, like.dtype if value.is_floating_point() else None)
            for key, value in self.tensors().items()
        }
        return _reparametrize_module(self.function, state, tie_weights=True)

    def __call__(self, points: Tensor) -> Tensor:
        """The values of one that has no batch axes, in at least the precision of the points."""
        if (
            points.dtype == torch.float32
            and isinstance(self.function, nn.Module)
            and may_round(points.device)
        ):
            return self(points.double()).float()
        values = as_real(call_user(self._in_either_dtype, points), f"the result of {self.name}")
        return move(values, points.device, torch.promote_types(values.dtype, points.dtype))

    def _in_either_dtype(self, points: Tensor) -> Any:
        given = points.float() if self.narrow else points
        try:
            return self._call(given)
        except RuntimeError as error:
            # The function may multiply the points by a matrix of its own, in the other precision.
            try:
                return self._call(given.float() if given.dtype == torch.float64 else given.double())
            except (RuntimeError, TypeError):
                raise error from None

    def _call(self, points: Tensor) -> Any:
        with self.in_place(points):
            return self.function(points)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = [(self.tensors()[key].shape, dims) for key, dims in self.batched.items()]
        return broadcast_shapes(*[shape[: len(shape) - dims] for shape, dims in shapes])

    def _member(self, shape: torch.Size, index: tuple[int, ...]) -> Self:
        member = copy.copy(self)
        member.state, member.batched = dict(self.tensors()), {}
        for key, dims in self.batched.items():
            value, own = member.state[key], operator.attrgetter(key)(self.function).shape
            member.state[key] = value.expand(shape + value.shape[value.dim() - dims :])[index].expand(own)
        return member
