"""Frozen copies of modules whose formulas are unknown."""

import copy
import itertools
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from torchrf.kernels.parameters import constraint_of, event_shape, parameter_owners

if TYPE_CHECKING:
    from torchrf.kernels.freezing import Freezer

M = TypeVar("M", bound=nn.Module)


def swapped(module: nn.Module, state: dict[str, Tensor], dtype: torch.dtype) -> AbstractContextManager:
    """A block in which `state` stands in for a module's tensors.

    `torch.func.functional_call` would do this for `__call__` alone, and not under the tracer.
    """
    state = {key: value.to(dtype) if value.is_floating_point() else value for key, value in state.items()}
    return _reparametrize_module(module, state, tie_weights=True)


def snapshot(root: nn.Module, freezer: "Freezer") -> tuple[dict[str, Tensor], dict[str, int]]:
    """Copies of a module's raw tensors, and the event rank of each that `params` gave new batch axes."""
    tensors = dict(itertools.chain(root.named_parameters(), root.named_buffers()))
    batched = {}
    for name, (module, attribute) in parameter_owners(root).items():
        key = name[: name.rfind(".") + 1] + attribute
        tensors[key] = getattr(module, attribute)
        value = freezer.replacement(module, attribute.removeprefix("raw_"))
        if value is not None:
            if value.shape != tensors[key].shape:
                batched[key] = len(event_shape(module, attribute))
            constraint, value = constraint_of(module, attribute), value.to(freezer.dtype)
            tensors[key] = value if constraint is None else constraint.inverse_transform(value)
    return {key: freezer.copy(value) for key, value in tensors.items()}, batched


def private_copy(kernel: M) -> M:
    """A deep copy, even where the kernel holds tensors with a history, which `deepcopy` refuses."""
    held = [
        value for module in kernel.modules() for value in (*vars(module).values(), *module._buffers.values())
    ]
    memo = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor)}
    return copy.deepcopy(kernel, memo).requires_grad_(False)
