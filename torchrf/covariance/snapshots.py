"""Frozen copies of modules whose formulas are unknown."""

import copy
from contextlib import AbstractContextManager
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

M = TypeVar("M", bound=nn.Module)


def swapped(module: nn.Module, state: dict[str, Tensor], dtype: torch.dtype) -> AbstractContextManager:
    """A block in which `state` stands in for a module's tensors.

    `torch.func.functional_call` would do this for `__call__` alone, and not under the tracer.
    """
    state = {key: value.to(dtype) if value.is_floating_point() else value for key, value in state.items()}
    return _reparametrize_module(module, state, tie_weights=True)


def private_copy(kernel: M) -> M:
    """A deep copy, even where the kernel holds tensors with a history, which `deepcopy` refuses."""
    held = [
        value for module in kernel.modules() for value in (*vars(module).values(), *module._buffers.values())
    ]
    memo = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor)}
    return copy.deepcopy(kernel, memo).requires_grad_(False)
