"""One member of a model's batch, in raw units."""

import copy
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchrf.conditioning.conversion.transforms import Rescaling, fold_inputs, outcome_map, scaled
from torchrf.io import stored
from torchrf.kernels.parameters import event_shape, parameter_owners


@stored("transform/member", objects="module", numbers="shape index event_dims")
class MemberOf(nn.Module):
    """One member of a batched mean or input transform, whose results have `event_dims` axes after the batch's."""

    def __init__(self, module: nn.Module, shape: torch.Size, index: tuple[int, ...], event_dims: int) -> None:
        super().__init__()
        self.module, self.shape, self.index, self.event_dims = module, shape, index, event_dims

    def forward(self, x: Tensor) -> Tensor:
        values = self.module(x.expand(*self.shape, -1, -1))
        return values.expand(*self.shape, *values.shape[-self.event_dims :])[self.index]


@dataclass
class Member:
    """A place in the batch of a float64 copy of a model.

    Attributes:
        model: It holds BoTorch's transforms, if there are any.
        shape: The batch's shape.
        by_output: Whether its last axis stands for outputs, which the transforms do not have among their batch's.
    """

    model: Any
    shape: torch.Size
    index: tuple[int, ...]
    by_output: bool

    def of(self, data: Tensor, event_dims: int) -> Tensor:
        """Its share of data whose leading axes broadcast against the batch."""
        return data.detach().expand(self.shape + data.shape[data.dim() - event_dims :])[self.index]

    def kernel(self, batched: gpytorch.kernels.Kernel) -> Any:
        """Its kernel. GPyTorch's own indexing would index `active_dims` too."""
        kernel = copy.deepcopy(batched)
        if not self.shape:
            return kernel
        held = [
            (owner, name, len(event_shape(owner, name))) for owner, name in parameter_owners(kernel).values()
        ]
        for owner, name, event_dims in held:
            getattr(owner, name).data = self.of(getattr(owner, name), event_dims).clone()
        for part in kernel.modules():
            if isinstance(part, gpytorch.kernels.Kernel):
                part.batch_shape = torch.Size()
        return kernel

    def mean(self, batched: nn.Module, event_dims: int = 1) -> nn.Module:
        return MemberOf(batched, self.shape, self.index, event_dims) if self.shape else batched

    @property
    def input_place(self) -> tuple[torch.Size, tuple[int, ...]]:
        return (self.shape[:-1], self.index[:-1]) if self.by_output else (self.shape, self.index)

    def transform(self) -> nn.Module | None:
        """Its input transform."""
        transform = getattr(self.model, "input_transform", None)
        if transform is None or not self.input_place[0]:
            return transform
        return MemberOf(transform, *self.input_place, 2)

    def outcome(self, x: Tensor, outputs: int = 1) -> Rescaling:
        """The map from its outcomes at the first of these points back to the user's, one for each of `outputs`."""
        shape, index = self.input_place
        outputs = self.shape[-1] if self.by_output else outputs
        whole = outcome_map(
            getattr(self.model, "outcome_transform", None), x[:1].expand(*shape, 1, -1), outputs
        )
        place = (*index, self.index[-1]) if self.by_output else (*index, 0) if outputs == 1 else index
        return Rescaling(whole.shift[place], whole.factor[place])

    def in_raw_inputs(
        self, kernel: gpytorch.kernels.Kernel, mean: nn.Module, x: Tensor
    ) -> tuple[gpytorch.kernels.Kernel, nn.Module]:
        """A kernel and a mean of transformed inputs, as functions of raw ones such as x."""
        if (transform := self.transform()) is None:
            return kernel, mean
        kernel, transform = fold_inputs(kernel, transform, x, self.model.input_transform)
        return kernel, nn.Sequential(transform, mean)

    def prior(self, owner: Any, x: Tensor) -> tuple[gpytorch.kernels.Kernel, nn.Module, Rescaling]:
        """The scalar kernel and mean of a model's `covar_module` and `mean_module`, and its `outcome`."""
        kernel, mean = self.in_raw_inputs(self.kernel(owner.covar_module), self.mean(owner.mean_module), x)
        outcome = self.outcome(x)
        if hasattr(self.model, "outcome_transform"):
            kernel, mean = scaled(kernel, outcome.factor.square()), nn.Sequential(mean, outcome)
        return kernel, mean, outcome
