"""From posterior draws back to paths."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._pytree import tree_map

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real
from torchrf._core.trees import same_values
from torchrf.field import Path, RandomField
from torchrf.field.parameters import Params
from torchrf.field.path_map import PathMap
from torchrf.field.random_field import path_map
from torchrf.pyro._density import mapped
from torchrf.pyro._priors import pyro_samples
from torchrf.pyro._truncation import DRAWS, Function, warn_if_too_coarse


def paths(
    name: str, model: Callable[..., Any], draws: Mapping[str, Any], /, *args: Any, **kwargs: Any
) -> Path:
    """The random function `name` of a model, at each of the draws.

    The model runs as far as that site for each draw, so parameters that it computes from other sites, and
    laws with latent parameters, come out as they were during inference. It warns if the draws show that the
    data were too precise for the field's `tol`.

    Args:
        name: The site's name, as in `draws`: `"a/f"` under `scope(prefix="a")`. The name given to `sample` will
            do if only one random function has it.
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
        prototype = _Replay(_site_name(name, model, args, kwargs), {})
        field, z, _, state = prototype.run(model, args, kwargs)
        if sampled := pyro_samples(field):
            raise ValueError(
                f"the field's {', '.join(sampled)} is a PyroSample, which paths cannot hold; add that term to "
                f"the values of {name!r} in the model"
            )
        shape, flat = _flat_draws(prototype.name, prototype.latent, prototype.preset, draws)
        to_paths = path_map(field)
        events, leading = to_paths.job.events, broadcast_shapes(z.shape[:-1], to_paths.batch_shape)

        def replay(given: dict[str, Tensor]) -> tuple[Tensor, Params]:
            draw = _Replay(prototype.name, given).run(model, args, kwargs)
            if not same_values(state, draw.state):
                raise ValueError(
                    f"the field of {name!r} changes from draw to draw; make it once, outside the model, and pass "
                    "latent parameters in params="
                )
            params, axes = to_paths.checked_params(draw.params, leading), leading
            for key, value in params.items():
                axes = broadcast_shapes(axes, value.shape[: value.dim() - len(events[key])])
            params = {key: value.to(z.device).expand((*axes, *events[key])) for key, value in params.items()}
            return draw.z.expand((*axes, z.shape[-1])), params

        z, params = mapped(replay, flat)
        path = field.path(*tree_map(lambda value: value.reshape((*shape, *value.shape[1:])), (z, params)))
        _check_plan(prototype.name, to_paths, z, params, draws)
        return path


def _check_plan(name: str, to_paths: PathMap, z: Tensor, params: Params, draws: Mapping[str, Any]) -> None:
    """Warn if the field is too coarse for these draws, which may come from any of Pyro's own methods."""
    rows = list(range(0, len(z), max(len(z) // DRAWS, 1)))
    functions = [Function(to_paths, z[k], {key: value[k] for key, value in params.items()}) for k in rows]
    scalars = [value for value in draws.values() if isinstance(value, Tensor) and value.numel() == len(z)]
    columns = [value.reshape(-1, 1).cpu().double() for value in scalars]
    others = torch.cat([torch.zeros(len(z), 0, device="cpu"), *columns], 1)
    warn_if_too_coarse(name, functions[-1], lambda: (functions, others[rows]))


def offer_to_replay(given_name: str, site: str, field: RandomField, z: Tensor, params: Params) -> None:
    """Show a random function to `paths`, if that runs the model. A message could be hidden by `poutine.block`."""
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, _Replay):
            handler.functions[site] = given_name
            if site == handler.name:
                raise _Reached(_Draw(field, z, params, [value.clone() for value in field.parameters()]))
            return


def _site_name(name: str, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> str:
    """The site that `name` stands for, once the model's handlers have renamed it."""
    try:
        with _Replay(name, {}) as replay:
            model(*args, **kwargs)
    except _Reached:
        return name
    sites = [site for site, given_name in replay.functions.items() if given_name == name]
    if len(sites) > 1:
        raise ValueError(f"name: several random functions are called {name!r}; choose one of {sites}")
    if not sites:
        raise ValueError(
            f"name: the model never calls torchrf.pyro.sample({name!r}, ...); its random functions are "
            f"{list(replay.functions)}"
        )
    return sites[0]


def _flat_draws(
    name: str, latent: dict[str, Tensor], preset: set[str], draws: Mapping[str, Any]
) -> tuple[torch.Size, dict[str, Tensor]]:
    """The shape of the draws, and every site's values with one axis over the draws."""
    sites = {site: like for site, like in latent.items() if site in draws or site not in preset}
    if missing := [site for site in sites if site not in draws]:
        raise ValueError(f"draws has no values for the model's sites {missing}, on which {name!r} may depend")
    if not sites:
        raise ValueError(f"{name!r} depends on no draws: the model conditions or hides every site up to it")
    values = {site: as_real(draws[site], f"draws[{site!r}]").to(like) for site, like in sites.items()}
    # The function's own site, unless that is conditioned or reparametrised.
    last = list(sites)[-1]
    shape = values[last].shape[: max(values[last].dim() - sites[last].dim(), 0)]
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
    return shape, {site: values[site].reshape(count, *like.shape) for site, like in sites.items()}


class _Draw(NamedTuple):
    """What makes a path, and the field's own parameters at that moment."""

    field: RandomField
    z: Tensor
    params: Params
    state: list[Tensor]


class _Reached(Exception):
    """Stops the model at the site, with its `_Draw`."""


class _Replay(Messenger):
    """Runs a model on given values up to a random function, and notes the sites on the way.

    Attributes:
        latent: The values of the sites that are not observed.
        preset: Those of them that the model's own handlers fill, as `poutine.replay` does.
        functions: For each random function's site, the name that was given to `sample`.
    """

    def __init__(self, name: str, given: dict[str, Tensor]) -> None:
        self.name, self.given = name, given
        self.latent: dict[str, Tensor] = {}
        self.preset: set[str] = set()
        self.functions: dict[str, str] = {}

    def run(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> _Draw:
        try:
            with self:
                model(*args, **kwargs)
        except _Reached as reached:
            return reached.args[0]
        raise ValueError(f"name: the model does not reach the site {self.name!r} at every draw")

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is not None:
            self.preset.add(msg["name"])
        if not msg["is_observed"] and msg["name"] in self.given:
            msg["value"] = self.given[msg["name"]]

    def _pyro_post_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and not site_is_subsample(msg):
            self.latent[msg["name"]] = msg["value"]
