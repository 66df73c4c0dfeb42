"""A Pyro model as a density on one flat, unconstrained vector.

The vector starts with the coefficients: the sites of random functions, and long Normal sites, which are standardised
so that their prior is white too. The other latent sites follow. A site's transform is made anew in every run, so its
support may depend on earlier sites.
"""

import bisect
import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import AffineTransform, Independent, Normal, Transform, biject_to
from torch.distributions.transforms import identity_transform
from torch.utils._pytree import tree_leaves, tree_map

from torchrf._core.checks import as_real
from torchrf.pyro._chains import FlatRun
from torchrf.pyro._truncation import DRAWS, Function, warn_if_too_coarse

# A Normal site with more elements than this counts among the coefficients.
_LONG = 16


@dataclass
class Site:
    """A latent site.

    Attributes:
        event_dim: That of its distribution.
        plates: The frames of the plates round it.
        centre: An unconstrained value that is typical of its prior.
        spread: How far from that a chain may start.
        is_coefficient: Whether it is in the first part of the vector.
        is_white: Whether the prior of its part is standard normal.
        is_plain: Whether its value is its part, with no transform.
    """

    name: str
    event_dim: int
    plates: tuple[Any, ...]
    centre: Tensor
    spread: Tensor
    is_coefficient: bool
    is_white: bool
    is_plain: bool


class Run(NamedTuple):
    """One run of a model.

    Attributes:
        terms: Each site's log-density, with its transform's Jacobian. It is not always summed.
        values: The latent sites' values.
        log_jacobian: That of the map from the vector to those values.
        params: The kernel parameters that its random functions were given.
        prior: Minus the sum of the coefficients' terms.
        rest: Minus the sum of the others.
        functions: Its random functions, by site.
    """

    terms: dict[str, Tensor]
    values: dict[str, Tensor]
    log_jacobian: Tensor
    params: list[Tensor]
    prior: Tensor
    rest: Tensor
    functions: dict[str, Function]


class Density:
    """The posterior of a model at given arguments, up to a constant.

    Attributes:
        sites: The latent sites, in the vector's order.
        size: The vector's length.
        split: How many of its entries are coefficients.
        centre: A typical vector, which also sets the dtype and the device.
        spread: How far from it a chain may start.
    """

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        found: list[Site] = []

        def discover(msg: Any, is_function: bool) -> Tensor:
            found.append(_site(msg, is_function))
            return _transform(found[-1], msg["fn"])(found[-1].centre)

        with torch.no_grad():
            self._trace(_Assign(discover))
        if not found:
            observed = ", ".join(map(repr, self._trace(_Assign(discover)).observation_nodes)) or "none"
            raise ValueError(f"the model has no latent site to infer; its observed sites are {observed}")
        self.sites = sorted(found, key=lambda site: not site.is_coefficient)
        self.by_name = {site.name: site for site in found}
        self.sizes = [site.centre.numel() for site in self.sites]
        self.size = sum(self.sizes)
        self.split = sum(site.centre.numel() for site in found if site.is_coefficient)
        self.dtype = functools.reduce(torch.promote_types, [site.centre.dtype for site in found])
        # Priors that are written with plain numbers lie on the CPU, wherever the field is.
        self.device = max((site.centre.device for site in found), key=lambda device: device.type != "cpu")
        self.centre = self.joined([site.centre for site in self.sites])
        self.spread = self.joined([site.spread.expand_as(site.centre) for site in self.sites])

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """The vector with these parts, one for each site."""
        return torch.cat([part.flatten().to(self.device, self.dtype) for part in parts])

    def parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """Each site's part of the vectors `(..., size)`, still flat."""
        return x.split(self.sizes, -1)

    def run(self, parts: Sequence[Tensor], watch: bool = False) -> Run:
        """Run the model at one vector. With `watch`, warn if `tol` may not hold at its kernel parameters."""
        left = {site.name: part for site, part in zip(self.sites, parts, strict=True)}
        jacobians: dict[str, Tensor] = {}
        values: dict[str, Tensor] = {}
        terms: dict[str, Tensor] = {}

        def assign(msg: Any, is_function: bool) -> Tensor:
            if (name := msg["name"]) not in left:
                raise _changing(name)
            site = self.by_name[name]
            x = left.pop(name).reshape(site.centre.shape).to(site.centre.dtype)
            transform = _transform(site, msg["fn"])
            values[name] = transform(x)
            if not site.is_plain:
                jacobians[name] = transform.log_abs_det_jacobian(x, values[name]).sum()
            if site.is_white:
                terms[name] = (x.square().sum() + x.numel() * math.log(2 * math.pi)) / -2
            return values[name]

        handler = _Assign(assign, watch)
        for name, node in self._trace(handler).nodes.items():
            if node["type"] != "sample" or name in terms or site_is_subsample(node):
                continue
            if node["mask"] is not False and not node["infer"].get("_deterministic"):
                with pyro.validation_enabled(False):
                    term = scale_and_mask(node["fn"].log_prob(node["value"]), node["scale"], node["mask"])
                terms[name] = term.to(self.device)
            if name in jacobians:
                terms[name] = terms[name].sum() + jacobians[name] if name in terms else jacobians[name]
        if left:
            raise _changing(next(iter(left)))
        zero, first = self.centre.new_zeros(()), {site.name for site in self.sites if site.is_coefficient}
        prior = sum((terms[name].sum() for name in terms if name in first), zero)
        rest = sum((terms[name].sum() for name in terms if name not in first), zero)
        return Run(
            terms, values, sum(jacobians.values(), zero), handler.params, -prior, -rest, handler.functions
        )

    def vector(self, unconstrained: Mapping[str, Any], fallback: Tensor) -> Tensor:
        """The vector for Pyro's `initial_params`. Sites that they leave out keep their part of `fallback`."""
        if unknown := [name for name in unconstrained if name not in self.by_name]:
            raise ValueError(
                f"initial_params: {unknown[0]!r} is not one of the latent sites {list(self.by_name)}"
            )
        parts = dict(zip([site.name for site in self.sites], self.parts(fallback), strict=True))

        def assign(msg: Any, is_function: bool) -> Tensor:
            site = self.by_name[name := msg["name"]]
            transform, x = _transform(site, msg["fn"]), parts[name].reshape(site.centre.shape).to(site.centre)
            if name in unconstrained:
                x = as_real(unconstrained[name], f"initial_params[{name!r}]").to(site.centre)
                if x.shape != site.centre.shape:
                    raise ValueError(
                        f"initial_params[{name!r}] must have shape {tuple(site.centre.shape)} for each chain, "
                        f"got {tuple(x.shape)}"
                    )
                parts[name] = x = transform.inv(x) if site.is_white else x
            return transform(x)

        with torch.no_grad():
            self._trace(_Assign(assign))
        return self.joined(list(parts.values()))

    def fault(self, x: Tensor, gradient: bool = True) -> str | None:
        """Why a chain cannot start at this vector, with the site's name; None if it can."""
        with torch.set_grad_enabled(gradient):
            x = x.detach().clone().requires_grad_(gradient)
            terms = self.run(self.parts(x)).terms
            with torch.no_grad():
                again = self.run(self.parts(x)).terms
            for name, term in terms.items():
                if not term.sum().isfinite():
                    return f"the log-density of site {name!r} is {float(term.detach().sum())} at the start"
                if not torch.allclose(term.sum(), again[name].sum(), rtol=1e-4, atol=1e-4):
                    raise ValueError(
                        f"the log-density of site {name!r} differs between two runs at the same latent values; "
                        "draw all that is random with pyro.sample, or outside the model"
                    )
            for name, term in terms.items():
                if not gradients(term, [x])[0].isfinite().all():
                    return f"the gradient of the log-density of site {name!r} is not finite at the start"
        return None

    def valid_start(self, given: Mapping[str, Any] | None = None) -> Tensor:
        """A vector near the centre, but for `given` sites, at which the density and its gradient are finite."""
        # The centre itself may be a kink, or a saddle of a symmetric likelihood.
        for reach in (0.01, *[0.5, 1.0, 2.0] * 6):
            x = self.centre + reach * self.spread * torch.randn_like(self.centre)
            x = self.vector(given, x) if given else x
            if (fault := self.fault(x)) is None:
                return x
        raise ValueError(f"{fault}, and at other values near it; check the site's data and parameters")

    def constrained(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The log-Jacobian and the sites' values, for each row of x."""

        def single(row: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
            run = self.run(self.parts(row))
            return run.log_jacobian, run.values

        if all(site.is_plain for site in self.sites):
            parts = zip(self.sites, self.parts(x), strict=True)
            return x.new_zeros(len(x)), {
                site.name: part.reshape(-1, *site.centre.shape).to(site.centre.dtype) for site, part in parts
            }
        return mapped(single, x, max(2**20 // self.size, 1))

    @torch.no_grad()
    def check_plans(self, typical: Tensor, draw: Callable[[], Tensor]) -> None:
        """Warn of each field that is too coarse for the posterior, given one vector of it and a way to draw more."""

        @functools.cache
        def drawn() -> tuple[list[dict[str, Function]], Tensor]:
            x = draw()
            return [self.run(self.parts(row.clone())).functions for row in x], x[:, self.split :]

        def draws_of(name: str) -> tuple[list[Function], Tensor]:
            runs, others = drawn()
            return [run[name] for run in runs], others

        for name, function in self.run(self.parts(typical.clone())).functions.items():
            warn_if_too_coarse(name, function, functools.partial(draws_of, name))

    def site_at(self, entry: int) -> Site:
        """The site that holds an entry of the vector."""
        return self.sites[bisect.bisect(list(itertools.accumulate(self.sizes)), entry)]

    def require_white(self, method: str) -> None:
        """Refuse coefficients whose prior is not standard normal."""
        for site in self.sites:
            if site.is_coefficient and not site.is_white:
                raise ValueError(
                    f"{method} needs normal coefficients, but site {site.name!r} has another law, or is scaled or "
                    "masked; use BatchedMCMC"
                )

    def _trace(self, handler: "_Assign") -> Any:
        with poutine.block(), pyro.validation_enabled(False), poutine.trace() as tracer, handler:
            self.model(*self.args, **self.kwargs)
        return tracer.trace


class Watched:
    """The draws of a chain at which its fields are checked.

    Attributes:
        extremes: Those with the least and the greatest value of each kernel parameter, and their parameters.
        thinned: Those of every `stride`-th step.
    """

    def __init__(self, density: Density) -> None:
        self.density = density
        self.extremes: tuple[Tensor, Tensor] | None = None
        self.thinned: list[Tensor] = []
        self.steps, self.stride = 0, 1

    def add(self, x: Tensor, params: Tensor) -> None:
        """Take in vectors `(n, size)` and their kernel parameters `(n, k)`."""
        if self.steps % self.stride == 0:
            self.thinned.append(x[:DRAWS].clone())
            if sum(map(len, self.thinned)) > 2 * DRAWS:
                self.thinned, self.stride = self.thinned[::2], 2 * self.stride
        self.steps += 1
        if params.shape[1] > _LONG:
            params = torch.stack(params.aminmax(dim=1), 1)
        if self.extremes is not None:
            x, params = torch.cat([x, self.extremes[0]]), torch.cat([params, self.extremes[1]])
        if params.numel():
            ends = torch.cat([params.argmin(0), params.argmax(0)])
            self.extremes = x[ends], params[ends]

    def check(self) -> None:
        """Warn if `tol` may not hold at them, or is too loose for the data."""
        with torch.no_grad():
            for x in self.extremes[0] if self.extremes else ():
                self.density.run(self.density.parts(x), watch=True)
        if self.thinned:
            self.density.check_plans(self.thinned[-1][0], lambda: torch.cat(self.thinned)[-DRAWS:])


def require_model(model: Any) -> Callable[..., Any]:
    if isinstance(model, MCMCKernel) or not callable(model):
        raise TypeError(
            f"model must be the Pyro model itself, a function or a module; got {type(model).__name__}"
        )
    return model


def mapped(function: Callable[[Any], Any], rows: Any, chunk_size: int | None = None) -> Any:
    """A function's stacked results for each row: all at once if `vmap` can, else one by one with its own errors."""
    if (count := len(tree_leaves(rows)[0])) > 1:
        with contextlib.suppress(Exception):
            return torch.vmap(function, chunk_size=chunk_size)(rows)
    results = [function(tree_map(operator.itemgetter(k), rows)) for k in range(count)]
    return tree_map(lambda *values: torch.stack(values), *results)


def gradients(total: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    """The gradients of a tensor's sum; zero for the inputs that it does not depend on. The graph is kept."""
    if not total.requires_grad or not inputs:
        return [torch.zeros_like(x) for x in inputs]
    seed = torch.ones(total.shape, dtype=total.dtype, device=total.device)
    found = torch.autograd.grad(total, inputs, seed, True, create_graph, allow_unused=True)
    return [
        torch.zeros_like(x) if gradient is None else gradient
        for x, gradient in zip(inputs, found, strict=True)
    ]


class _Assign(FlatRun):
    """Gives each latent site its value, once the model's own handlers have seen it."""

    def __init__(self, value: Callable[[Any, bool], Tensor], watch: bool = False) -> None:
        super().__init__(watch)
        self.value = value

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg):
            # Under `obs_mask` the observed entries of this site are not used. Masked, they would drift for ever.
            if msg["name"].endswith("_unobserved"):
                msg["mask"] = None
            msg["value"] = self.value(msg, self.in_function)

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) and len(msg["value"]) < msg["fn"].size:
            raise ValueError(
                f"plate {msg['name']!r} is subsampled, so the model gives only an estimate of its log-density; "
                "leave out subsample_size, or use SVI"
            )


def _site(msg: Any, is_function: bool) -> Site:
    name, fn = msg["name"], msg["fn"]
    try:
        transform = None if fn.support.is_discrete else biject_to(fn.support)
    except NotImplementedError:
        raise ValueError(f"site {name!r} has a support that no transform maps to the real numbers") from None
    if transform is None:
        raise ValueError(
            f"site {name!r} is discrete and latent, but only continuous sites can be inferred; observe it, "
            "sum it out of the model, or give it a continuous law"
        )
    normal, size = _normal(fn), math.prod(fn.batch_shape + fn.event_shape)
    layout = name, len(fn.event_shape), tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)
    unweighted = msg["mask"] is None and not isinstance(msg["scale"], Tensor) and msg["scale"] == 1
    if normal is not None and unweighted and (is_function or size > _LONG):
        zero = normal.loc.new_zeros(normal.loc.shape)
        standard = is_function and not normal.loc.any() and bool((normal.scale == 1).all())
        return Site(*layout, zero, zero.new_ones(()), True, True, standard)
    shape = transform.inverse_shape(fn.batch_shape + fn.event_shape)
    try:
        draws = transform.inv(fn.sample(torch.Size([1 + 100 // size if is_function else 100])))
    except NotImplementedError:
        # An improper prior. Its density's dtype is the only one to go by.
        draws = torch.linspace(-2, 2, 100).reshape(-1, *[1] * len(shape)).expand(-1, *shape)
    ordered = (draws.flatten() if is_function else draws).nan_to_num(0.0).sort(0).values
    low, middle, high = (ordered[len(ordered) * k // 4] for k in (1, 2, 3))
    # A vague prior says nothing of where to start, and far out the likelihood may overflow.
    centre = (
        middle if is_function else torch.where(high - low > 2, torch.zeros_like(low).clamp(low, high), middle)
    )
    spread = ((high - low) / 1.35).clamp(torch.finfo(low.dtype).tiny, None if is_function else 1)
    plain = getattr(transform, "base_transform", transform) == identity_transform
    return Site(*layout, centre.expand(shape).clone(), spread, is_function, False, plain)


def _normal(fn: Any) -> Normal | None:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return fn if type(fn) in (Normal, pyro.distributions.Normal) else None


def _transform(site: Site, fn: Any) -> Transform:
    if site.is_plain:
        return identity_transform
    if site.is_white and (normal := _normal(fn)) is not None:
        return AffineTransform(normal.loc, normal.scale)
    return biject_to(fn.support)


def _changing(name: str) -> TypeError:
    return TypeError(
        f"site {name!r} is latent in some runs of the model only; every run must have the same sites"
    )
