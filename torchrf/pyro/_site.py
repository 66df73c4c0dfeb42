"""A random function as a Pyro site."""

import contextlib
from collections.abc import Mapping
from typing import Any

from torchrf._core import work
from torchrf._core.checks import as_real
from torchrf._core.execution import host_checks
from torchrf.errors import ToleranceError
from torchrf.field import Path, RandomField
from torchrf.field.parameters import resolve
from torchrf.field.path_map import PathMap
from torchrf.field.random_field import path_map
from torchrf.pyro._chains import chain_path, coefficient_site, flat_run, in_chain
from torchrf.pyro._coefficients import sample_coefficients
from torchrf.pyro._draws import offer_to_replay
from torchrf.pyro._guard import guard_sites
from torchrf.pyro._plates import Plates, in_plates
from torchrf.pyro._priors import pyro_samples, sample_priors
from torchrf.pyro._truncation import Function

# The estimated seconds that planning anew may take, where "auto" first chose a random basis.
_FOR_A_FIXED_BASIS = 30.0


def sample(
    name: str, field: RandomField, params: Mapping[str, Any] | None = None, *, coefficients: Any = None
) -> Path:
    """Draw f = mean + Σ zₖ wₖ in a Pyro model. The site `name` holds the independent z, so it is non-centred.

    Each prior that is registered on the kernel becomes a site such as `f_lengthscale`, unless `params` gives
    that parameter. Make the field once, outside the model.

    Args:
        name: The site's name.
        field: A field whose basis is fixed and whose paths are linear in z.
        params: The kernel's parameters in natural units, as in `RandomField.path`.
        coefficients: A law to use in place of the field's. Its parameters may be latent. If it has a shape
            and an end (Gamma, Beta), the site holds its draws before they are standardised, because
            standardising moves the end, and Pyro's inference needs a support that stays put.

    Returns:
        Paths of shape `(*plates, *field.batch_shape)`. Inside a plate over the points at which they are
        called, those points take that plate's axis. A later site that has the members of one of these plates
        on a second axis, and so would count its data many times, raises a `ValueError`.

    Examples:
        >>> import pyro, pyro.distributions as dist, torch, torchrf as rf, torchrf.pyro
        >>> field = rf.RandomField(rf.MaternKernel(), rf.Box(0, 1), ranges={"lengthscale": (0.2, 0.5)})
        >>> def model(x, y=None):
        ...     lengthscale = pyro.sample("lengthscale", dist.Uniform(0.2, 0.5))
        ...     f = torchrf.pyro.sample("f", field, params={"lengthscale": lengthscale})
        ...     with pyro.plate("data", len(x)):
        ...         return pyro.sample("y", dist.Normal(f(x), 0.1), obs=y)
        >>> model(torch.rand(20)).shape
        torch.Size([20])
    """
    paths = _inferable(name, field)
    given = resolve(paths.job.events, {} if params is None else params, "params")
    given = {key: as_real(value, f"params[{key!r}]") for key, value in given.items()}
    plates = Plates(paths.batch_shape)
    drawn = sample_priors(name, paths.job, given, plates)
    # Handlers may add to the site's name, and only the site itself tells how.
    with host_checks(not in_chain(lambda site: name in site)), plates, coefficient_site():
        z = sample_coefficients(name, paths, coefficients, plates)
    values = {key: plates.beside(z, value) for key, value in given.items()}
    values |= {key: plates.laid_out(z, value, *shapes) for key, (value, *shapes) in drawn.items()}
    offer_to_replay(name, plates.names[-1], field, z, values)
    if (run := flat_run()) is not None:
        run.functions[plates.names[-1]] = Function(paths, z, values)
    path = (
        chain_path(field, paths, z, values) if in_chain(plates.names.__contains__) else field.path(z, values)
    )
    placement = plates.placement(z)
    guard_sites(placement)
    return in_plates(path, placement)


def _inferable(name: str, field: RandomField) -> PathMap:
    """The field's map from coefficients to paths, if a site can stand for it."""
    if not isinstance(name, str):
        raise TypeError(f'name must be a string, as in sample("f", field); got {type(name).__name__}')
    if not isinstance(field, RandomField):
        raise TypeError(
            f"field must be a RandomField, such as RandomField(kernel, domain) or posterior.field(domain); "
            f"got {type(field).__name__}"
        )
    if sampled := pyro_samples(field.kernel):
        raise ValueError(
            f"field: the kernel's {', '.join(sampled)} is a PyroSample, whose draws the field cannot follow; put "
            "it on the model and pass its value in params=, or register a GPyTorch prior on the kernel"
        )
    paths = path_map(field)
    if not paths.expansion.fixed_basis and paths.job.method == "auto" and not paths.job.options:
        # "auto" took a random basis to save time, not knowing that the field is for inference.
        with contextlib.suppress(ToleranceError), work.allowance(_FOR_A_FIXED_BASIS), host_checks(True):
            paths.cache.replan(paths.job._replace(fixed_basis=True))
    method = paths.expansion.method
    if not paths.expansion.fixed_basis:
        raise ValueError(
            f"field: method {method!r} draws a new basis for each path, which a site of coefficients cannot "
            "hold; make the field with method='fft', 'newton' or 'karhunen_loeve'"
        )
    if not paths.expansion.linear:
        raise ValueError(
            f"field: these {method!r} paths are not linear in their coefficients; leave out iterations=, or make "
            "the field with method='chebyshev', 'newton' or 'cholesky'"
        )
    return paths
