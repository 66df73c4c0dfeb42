"""From posterior draws back to paths."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchrf._tensors import as_real, broadcast_shapes
from torchrf.field import Params, RandomField
from torchrf.path import Path


def paths(
    name: str, model: Callable[..., Any], draws: Mapping[str, Any], /, *args: Any, **kwargs: Any
) -> Path:
    """The random function `name` of a model, at each of the draws.

    The model runs as far as that site once for each draw, so parameters that it computes from other sites, and
    laws with latent parameters, come out as they were during inference.

    Args:
        name: The name given to `sample`.
        model: The Pyro model.
        draws: Values by site, from `MCMC.get_samples` (grouped by chain or not) or `Predictive(guide, ...)`.
        *args: The model's arguments.
        **kwargs: Its keyword arguments.

    Returns:
        Paths of shape `(*draws, *plates, *field.batch_shape)`.

    Examples:
        >>> import pyro, torch, torchrf as rf, torchrf.pyro
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> model, x = torchrf.pyro.models.regression, torch.rand(10)
        >>> draws = pyro.infer.Predictive(model, num_samples=5)(field, x)
        >>> torchrf.pyro.paths("f", model, draws, field, x)(torch.rand(100)).shape
        torch.Size([5, 100])
    """
    if not isinstance(name, str) or not callable(model) or not isinstance(draws, Mapping):
        raise TypeError('call paths("f", model, mcmc.get_samples(), *model_args): a name, a model, a mapping')
    with torch.no_grad(), poutine.block(), torch.random.fork_rng():
        prototype = _Replay(name, {})
        field, z, _ = prototype.run(model, args, kwargs)
        shape, rows = _rows(name, prototype.latent, draws)
        found = [_Replay(name, row).run(model, args, kwargs) for row in rows]
        leading = broadcast_shapes(z.shape[:-1], field.batch_shape)
        laid_out = [field._checked_params(params, leading) for _, _, params in found]
        for key, value in laid_out[0].items():
            leading = broadcast_shapes(leading, value.shape[: value.dim() - len(field._events[key])])

        def stacked(values: list[Tensor], event: tuple[int, ...]) -> Tensor:
            every = torch.stack([value.expand((*leading, *event)) for value in values])
            return every.reshape((*shape, *leading, *event))

        params = {key: stacked([row[key] for row in laid_out], field._events[key]) for key in laid_out[0]}
        return field.path(stacked([z for _, z, _ in found], z.shape[-1:]), params)


def _rows(
    name: str, sites: dict[str, Tensor], draws: Mapping[str, Any]
) -> tuple[torch.Size, list[dict[str, Tensor]]]:
    """The shape of the draws, and each draw's value for every site."""
    if missing := [site for site in sites if site not in draws]:
        raise ValueError(f"draws has no values for the model's sites {missing}, on which {name!r} may depend")
    values = {site: as_real(draws[site], f"draws[{site!r}]").to(like) for site, like in sites.items()}
    shape = values[name].shape[: max(values[name].dim() - sites[name].dim(), 0)]
    # Predictive pads its draws with an axis for each plate.
    while len(shape) > 1 and shape[-1] == 1:
        shape = shape[:-1]
    count = math.prod(shape)
    for site, like in sites.items():
        if count == 0 or values[site].numel() != count * like.numel():
            raise ValueError(
                f"draws[{site!r}] must hold one value of shape {tuple(like.shape)} for each of one or more "
                f"draws; got {tuple(values[site].shape)}"
            )
    flat = {site: values[site].reshape(count, *like.shape) for site, like in sites.items()}
    return shape, [{site: value[row] for site, value in flat.items()} for row in range(count)]


class _Reached(Exception):
    """Stops the model at the site, with the field, z and the parameters."""


class _Replay(Messenger):
    """Runs a model on given values up to a random function, and notes the latent sites on the way."""

    def __init__(self, name: str, given: dict[str, Tensor]) -> None:
        self.name, self.given = name, given
        self.latent: dict[str, Tensor] = {}

    def run(
        self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]
    ) -> tuple[RandomField, Tensor, Params]:
        try:
            with self:
                model(*args, **kwargs)
        except _Reached as reached:
            field, z, params = reached.args
            return field, z, params
        raise ValueError(f"name: the model never calls torchrf.pyro.sample({self.name!r}, ...)")

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and msg["name"] in self.given:
            msg["value"] = self.given[msg["name"]]

    def _pyro_post_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and not site_is_subsample(msg):
            self.latent[msg["name"]] = msg["value"]

    def _pyro_random_function(self, msg: Any) -> None:
        if msg["name"] == self.name:
            raise _Reached(*msg["args"][:3])
