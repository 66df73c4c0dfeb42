"""Frozen objects with batch axes, and the members of a batch."""

import copy
import itertools
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes


class Batched:
    """An immutable object whose tensors, and those of the `Batched` objects in it, share leading batch axes."""

    # The attributes that hold batched tensors, and how many trailing axes of each are not batch axes.
    _event_dims: ClassVar[dict[str, int]] = {}

    def _children(self) -> "list[Batched]":
        children = []
        for value in vars(self).values():
            if isinstance(value, Batched):
                children.append(value)
            elif type(value) is list:
                children += [item for item in value if isinstance(item, Batched)]
        return children

    @property
    def calls_user_code(self) -> bool:
        """Whether it holds a function of the user's, which may be tied to a device."""
        return any(child.calls_user_code for child in self._children())

    @property
    def batch_shape(self) -> torch.Size:
        shapes = [child.batch_shape for child in self._children()]
        for name, dims in self._event_dims.items():
            value = getattr(self, name)
            if isinstance(value, Tensor):
                shapes.append(value.shape[: value.dim() - dims])
        return broadcast_shapes(*shapes)

    def members(self) -> "list[Self]":
        """The unbatched members of the batch, in row-major order."""
        shape = self.batch_shape
        if not shape:
            return [self]
        return [self._member(shape, index) for index in itertools.product(*[range(size) for size in shape])]

    def _member(self, shape: torch.Size, index: tuple[int, ...]) -> Self:
        def pick(name: str, value: Any) -> Any:
            if name.endswith("_cache"):
                return None
            if isinstance(value, Batched):
                return value._member(shape, index)
            if type(value) is list:
                return [pick(name, item) for item in value]
            if name in self._event_dims and isinstance(value, Tensor):
                return value.expand(shape + value.shape[value.dim() - self._event_dims[name] :])[index]
            return value

        member = copy.copy(self)
        for name, value in vars(self).items():
            setattr(member, name, pick(name, value))
        return member
