"""Whether a field is planned finely enough for the posterior that was found with it.

`tol` is relative to the prior's variance. Precise data leave a posterior variance far below that, and then what the
basis leaves out can move the posterior by many of its standard deviations. So the truncation variance is compared
with the variance of the posterior's draws, on probes of the domain. Against dense solves with Matérn kernels, the
mean's largest error in standard deviations is about a third of that ratio, and less for smoother kernels.

Errors at long lags, as from the FFT's padding, leave the variance alone. The data absorb those.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.execution import full_precision, host_checks
from torchrf.errors import warn_accuracy
from torchrf.field.parameters import Params
from torchrf.field.path_map import PathMap
from torchrf.field.queries import apply_operator
from torchrf.field.surface import on_domain
from torchrf.operators import Gradient, Operator

# So many draws give a variance to within a quarter. Under half as many give no verdict.
DRAWS = 32
# The ratio must pass 1 on this share of the probes: beside a lone datum it may, and does no harm.
_PROBES, _SHARE = 256, 0.03
# The most entries of other sites whose share of the variance is taken out.
_MOST_OTHERS = 8
# A smaller share of the prior's variance is rounding.
_ROUNDING = 1e-10


class Function(NamedTuple):
    """A random function in one run of a model, with its arguments as the model gave them."""

    paths: PathMap
    z: Tensor
    params: Params


@full_precision
@torch.no_grad()
def warn_if_too_coarse(
    name: str, typical: Function, draw: Callable[[], tuple[Sequence[Function], Tensor]]
) -> None:
    """Warn if the plan leaves out more variance than the posterior has, in values or in planned slopes.

    `draw` gives the function at some draws, and the other sites' entries there, `(draws, k)`. It is called only if
    the plan leaves out anything.
    """
    paths, job = typical.paths, typical.paths.job
    if not (paths.validate and job.readable and paths.cache.plan.accuracy.error > _ROUNDING):
        return
    probes = job.domain.precise.probes(_PROBES)
    for op in [None, Gradient()] if job.derivatives and not paths.expansion.outputs else [None]:
        wanted, planned = _variances(typical, probes, op)
        missing, largest = (wanted - planned).abs(), wanted.max()
        if not missing.max() > _ROUNDING * largest:
            continue
        functions, others = draw()
        if len(functions) < DRAWS // 2 or all(torch.equal(f.z, functions[0].z) for f in functions):
            return
        with host_checks(False):
            values = [f.paths(*f.paths.checked(f.z, f.params))(probes, op).cpu().double() for f in functions]
        left = _variance_given(torch.stack(values), others.cpu().double())
        # Beside an anchor, say, the variance is small without any data.
        ratios = torch.where(left < planned / 4, missing / (left + _ROUNDING * largest), 0)
        axis = -2 if op is not None or paths.expansion.outputs else -1
        if (ratio := float(ratios.quantile(1 - _SHARE, axis, interpolation="lower").max())) > 1:
            tol = 10 ** math.floor(math.log10(float(missing.max() / largest) / ratio / 10))
            warn_accuracy(
                f"the data are too precise for the plan of {name!r}: it leaves out {ratio:.3g} times the variance "
                "that the posterior has, so the posterior may be off by its own standard deviation or more. Make "
                f"the field with tol={tol:g}" + (", and no fixed size" if paths.expansion.fixed_size else "")
            )
            return


def _variances(function: Function, probes: Tensor, op: Operator | None) -> tuple[Tensor, Tensor]:
    """The kernel's and the basis's, on the host."""
    paths = function.paths
    with host_checks(False):
        kernel, basis = paths.frozen(paths.checked(function.z, function.params)[1])
        op = on_domain(paths.job.domain, probes, op)[1]
        wanted, planned = (
            apply_operator(moment, probes, op, outputs=basis.outputs).cpu().double()
            for moment in (kernel.diagonal, basis.variance)
        )
    return wanted, planned


def _variance_given(values: Tensor, others: Tensor) -> Tensor:
    """The variance over the first axis that other sites do not explain: data pin f + an intercept, and not f."""
    design = torch.cat([others.new_ones(len(others), 1), others[:, :_MOST_OTHERS]], 1)
    span, flat = torch.linalg.qr(design)[0], values.flatten(1)
    residuals = flat - span @ (span.T @ flat)
    return (residuals.square().sum(0) / (len(flat) - span.shape[1])).reshape(values.shape[1:])
