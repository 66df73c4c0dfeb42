"""White noise under the user's own smoother."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real
from torchrf.covariance.convolution import Convolved
from torchrf.covariance.features import Features
from torchrf.covariance.pairs import Pairs, Term
from torchrf.io import stored
from torchrf.operators.autodiff import autograd_partials


@stored("covariance/smoothed_noise")
class SmoothedNoise(Convolved):
    """The covariance of white noise under a smoother, `base`, that the paths are to use as it stands."""


@stored("covariance/lag_function", numbers="batched reach?")
class LagFunction(Features):
    """h(x − y) for a function h, tapered to zero at `reach`. It need be neither even nor positive definite.

    The entries of `state` that `batched` names have batch axes in front of the given number of their own.
    """

    stationary = True

    def __init__(
        self,
        unit: Tensor,
        function: Callable[[Tensor], Any],
        state: dict[str, Tensor],
        batched: dict[str, int],
        reach: float | None,
    ) -> None:
        super().__init__(unit, function, state)
        self.batched, self.reach = batched, reach

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(
            *(self.state[key].shape[: self.state[key].dim() - n] for key, n in self.batched.items())
        )

    def support(self, dim: int) -> Tensor | None:
        return None if self.reach is None else self.unit.new_full((*self.batch_shape, dim), self.reach)

    def _member(self, shape: torch.Size, index: tuple[int, ...]) -> Self:
        member = copy.copy(self)
        member.state, member.batched = dict(self.state), {}
        for key, dims in self.batched.items():
            value = self.state[key]
            member.state[key] = value.expand(shape + value.shape[value.dim() - dims :])[index]
        return member

    def _at_lags(self, lags: Tensor) -> Tensor:
        if self.batched:
            return torch.stack([member._at_lags(lags) for member in self.members()]).unflatten(
                0, self.batch_shape
            )
        values = as_real(self._call(lags), "smoother(lags)")
        if values.shape not in (lags.shape[:1], (lags.shape[0], 1)):
            raise ValueError(
                f"smoother must map lags (n, d) to values (n,); it maps {tuple(lags.shape)} to {tuple(values.shape)}"
            )
        values = values.to(lags.dtype).reshape(-1)
        if self.reach is None:
            return values
        return values * (1 - (lags / self.reach).square()).clamp(min=0).square().prod(-1)

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
        lags = torch.stack([pairs.difference(axis) for axis in range(pairs.dim)], -1)
        orders = [tuple(map(sum, zip(*term, strict=True))) for term in terms]
        partials = autograd_partials(self._at_lags, lags.flatten(0, -2), orders)
        return [
            (-1) ** sum(right) * partial.unflatten(-1, lags.shape[:-1])
            for (_, right), partial in zip(terms, partials, strict=True)
        ]
