"""A random function as a Pyro site."""

from collections.abc import Mapping
from typing import Any

from pyro.poutine.runtime import effectful
from torch import Tensor

from torchrf import _parameters
from torchrf._tensors import as_real, host_checks
from torchrf.field import Params, RandomField
from torchrf.path import Path
from torchrf.pyro._chains import chain_path, in_chain
from torchrf.pyro._coefficients import sample_coefficients
from torchrf.pyro._plates import Plates
from torchrf.pyro._priors import sample_priors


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
        called, those points take that plate's axis.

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
    _require_inferable(name, field)
    given = _parameters.resolve(field._events, {} if params is None else params, "params")
    given = {key: as_real(value, f"params[{key!r}]") for key, value in given.items()}
    plates, chained = Plates(field.batch_shape), in_chain(name)
    drawn = sample_priors(name, field, given, plates)
    with host_checks(not chained):
        z = sample_coefficients(name, field, coefficients, plates)
    values = {key: plates.beside(z, value) for key, value in given.items()}
    values |= {key: plates.laid_out(z, value, *shapes) for key, (value, *shapes) in drawn.items()}
    return plates.fitted(make_path(field, z, values, chained, name=name))


def _require_inferable(name: str, field: RandomField) -> None:
    if not isinstance(name, str):
        raise TypeError(f'name must be a string, as in sample("f", field); got {type(name).__name__}')
    if not isinstance(field, RandomField):
        raise TypeError(
            f"field must be a RandomField, such as RandomField(kernel, domain) or posterior.field(domain); "
            f"got {type(field).__name__}"
        )
    method = field.expansion.method
    if not field.expansion.fixed_basis:
        raise ValueError(
            f"field: method {method!r} draws a new basis for each path, which a site of coefficients cannot "
            "hold; make the field with method='fft', 'newton' or 'karhunen_loeve'"
        )
    if not field.expansion.linear:
        raise ValueError(
            f"field: these {method!r} paths are not linear in their coefficients; leave out iterations=, or make "
            "the field with method='chebyshev', 'newton' or 'cholesky'"
        )


@effectful(type="random_function")
def make_path(field: RandomField, z: Tensor, params: Params, chained: bool) -> Path:
    """An effect, so that a handler can collect the arguments."""
    return chain_path(field, z, params) if chained else field.path(z, params)
