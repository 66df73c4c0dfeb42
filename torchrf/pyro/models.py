"""Ready Pyro models, short enough to copy and change.

Each takes a field first and calls its site "f". Priors registered on the field's kernel make its parameters
latent. Leave the data out to draw them, as `Predictive` does.
"""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchrf._core.checks import as_points, as_real, require_finite
from torchrf._core.execution import readable
from torchrf.domains import Box, Grid
from torchrf.field import RandomField
from torchrf.operators import Operator, scalar_parts
from torchrf.pyro._site import sample

__all__ = ["cell_counts", "classification", "cox_process", "interval_data", "inverse_problem", "regression"]


def regression(field: RandomField, x: Any, y: Any = None, *, noise: Any = None, df: Any = None) -> Tensor:
    """y = f(x) + σ ε, where ε is Gaussian, or Student t to withstand outliers.

    Args:
        field: The prior of f.
        x: Points `(n, d)`.
        y: Data `(n,)`, or `(n, t)` for t outputs.
        noise: σ², one or per point; for t outputs, one or per output.
            By default σ is the site "noise_scale", half-normal with scale 1.
        df: The degrees of freedom of Student t noise.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> regression(field, [0.1, 0.5, 0.7], noise=0.01, df=4).shape
        torch.Size([3])
    """
    return inverse_problem(field, None, x, y, noise=noise, df=df)


def inverse_problem(
    field: RandomField, op: Operator | None, x: Any, y: Any = None, *, noise: Any = None, df: Any = None
) -> Tensor:
    """y = (op f)(x) + σ ε: f is seen through a blur, a derivative or any other scalar linear operator.

    The other arguments are those of `regression`.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> inverse_problem(field, rf.Average([-0.1, 0.0, 0.1]), [0.2, 0.5], noise=0.01).shape
        torch.Size([2])
    """
    f = sample("f", field)
    each = (field.num_outputs,) if op is None and field.num_outputs else ()
    if not each:
        _require_scalar(field, op)
    if noise is None:
        unit = _tensor(field, 1.0, "noise").expand(each)
        scale = pyro.sample("noise_scale", dist.HalfNormal(unit).to_event(len(each)))
    else:
        scale = _positive(field, noise, "noise", *(each or [len(x)])).sqrt()
    with pyro.plate("data", len(x)):
        if df is None:
            likelihood = dist.Normal(f(x, op), scale)
        else:
            likelihood = dist.StudentT(_positive(field, df, "df", *(each or [len(x)])), f(x, op), scale)
        return pyro.sample("y", likelihood.to_event(len(each)), obs=_data(field, y, "y", (len(x), *each)))


def classification(field: RandomField, x: Any, y: Any = None) -> Tensor:
    """Labels y `(n,)` at points x `(n, d)` are 1 with probability 1 / (1 + exp(−f(x))), else 0.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> classification(field, [0.1, 0.5, 0.7]).shape
        torch.Size([3])
    """
    f, labels = sample("f", field), _data(field, y, "y", (len(x),))
    _require_scalar(field, None)
    if labels is not None and readable(labels) and ((labels != 0) & (labels != 1)).any():
        raise ValueError("y must hold the labels 0 and 1 only")
    with pyro.plate("data", len(x)):
        return pyro.sample("y", dist.Bernoulli(logits=f(x)), obs=labels)


def cox_process(field: RandomField, counts: Any = None) -> Tensor:
    """A log-Gaussian Cox process: cell i holds Poisson(T · exp(fᵢ) / Σⱼ exp(fⱼ)) points.

    T, the expected number of points in all, is the site "expected_count", with ln T ~ Normal(5, 3²). It stands
    in for an intercept, which would be strongly correlated with f. The deterministic site "rate" holds the
    expected count of each cell.

    Args:
        field: The prior of f, on a Grid of the cells' centres, as from `cell_counts`.
        counts: The number of points in each cell, in the grid's shape.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Grid((8, 6)))
        >>> cox_process(field).shape
        torch.Size([8, 6])
    """
    f = sample("f", field)
    _require_scalar(field, None)
    if not isinstance(field.domain, Grid):
        raise TypeError("field must lie on a Grid of the cells' centres; cell_counts makes one")
    shape, counts = field.domain.shape, _data(field, counts, "counts", field.domain.shape)
    if counts is not None and readable(counts) and (counts != counts.round().abs()).any():
        raise ValueError("counts must be whole numbers of at least 0")
    total = pyro.sample("expected_count", dist.LogNormal(_tensor(field, 5.0, "count"), 3.0))
    rate = (total.unsqueeze(-1) * f.values().flatten(-len(shape)).softmax(-1)).unflatten(-1, shape)
    pyro.deterministic("rate", rate, event_dim=len(shape))
    return pyro.sample("counts", dist.Poisson(rate).to_event(len(shape)), obs=counts)


def interval_data(
    field: RandomField, x: Any, y: Any, delta: Any, *, op: Operator | None = None, softness: float = 0.05
) -> None:
    """All that is known is |(op f)(x) − y| ≤ δ, as with rounded or censored readings (Ye, section 8, ii).

    A sharp edge has no gradient, so it is blurred by a Gaussian of standard deviation s = softness · δ. With
    r = |op f − y| the likelihood is Φ((δ − r)/s) − Φ((−δ − r)/s), and paths overstep δ by a few s at most.

    Args:
        field: The prior of f.
        x: Points `(n, d)`.
        y: The intervals' midpoints `(n,)`.
        delta: Their half-width, one or per point.
        op: A scalar linear operator; by default the values.
        softness: Smaller is closer to the sharp condition, and makes NUTS take shorter steps.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> trace = pyro.poutine.trace(interval_data).get_trace(field, [0.2, 0.6], [0.0, 1.0], 0.5)
        >>> trace.nodes["inside"]["fn"].batch_shape
        torch.Size([2])
    """
    f, middle = sample("f", field), _data(field, as_real(y, "y"), "y", (len(x),))
    _require_scalar(field, op)
    delta = _positive(field, delta, "delta", len(x))
    blur = _positive(field, softness, "softness", len(x)) * delta
    with pyro.plate("data", len(x)):
        distance = (f(x, op) - middle).abs()
        near, far = (_log_normal_cdf((edge - distance) / blur) for edge in (delta, -delta))
        pyro.factor("inside", near + torch.log(-torch.expm1(far - near)))


def cell_counts(points: Any, window: Box, shape: tuple[int, ...]) -> tuple[Grid, Tensor]:
    """Cut a window into equal cells, and count the points `(n, d)` in each.

    Returns:
        The Grid of the cells' centres, in the window's dtype, and the counts in its shape.

    Examples:
        >>> grid, counts = cell_counts([0.1, 0.2, 1.0], Box(0, 1), (2,))
        >>> grid.points.flatten().tolist(), counts.tolist()
        ([0.25, 0.75], [2.0, 1.0])
    """
    if not isinstance(window, Box):
        raise TypeError(f"window must be a Box, got {type(window).__name__}")
    sizes = Grid(shape).shape
    if len(sizes) != window.dim:
        raise ValueError(f"shape must give the number of cells on each of {window.dim} axes, got {shape}")
    x, lower, upper = as_points(points, "points", window.dim).to(window.lower), window.lower, window.upper
    if not window.holds(x):
        raise ValueError(f"points must lie in the window {window!r}")
    cells = lower.new_tensor(sizes)
    width = (upper - lower) / cells
    index = ((x - lower) / width).floor().clamp(min=0).minimum(cells - 1).long()
    counts = torch.zeros(sizes, dtype=window.dtype, device=window.device)
    counts.index_put_(tuple(index.T), counts.new_ones(()), accumulate=True)
    return Grid(sizes, lower + width / 2, upper - width / 2, dtype=window.dtype, device=window.device), counts


def _log_normal_cdf(t: Tensor) -> Tensor:
    # Far in the tail, the gradient of log_ndtr is lost to rounding; there the asymptotic form takes over.
    body, tail = t.clamp(min=-20), t.clamp(max=-20)
    return torch.special.log_ndtr(body) - (tail**2 - 400) / 2 - torch.log(-tail) + math.log(20)


def _require_scalar(field: RandomField, op: Operator | None) -> None:
    if op is None and field.num_outputs:
        raise ValueError(f"field must have a single output for this model, but it has {field.num_outputs}")
    if isinstance(op, Operator) and isinstance(scalar_parts(op, field.domain.dim, field.num_outputs), list):
        raise ValueError(
            f"op must give one number per point, but {op!r} gives a vector; use a Partial or a Component"
        )


def _tensor(field: RandomField, value: Any, name: str) -> Tensor:
    return as_real(value, name).to(field.domain.device, field.domain.dtype)


def _data(field: RandomField, value: Any, name: str, shape: tuple[int, ...]) -> Tensor | None:
    if value is None:
        return None
    data = _tensor(field, value, name)
    if data.shape != tuple(shape):
        raise ValueError(f"{name} must have shape {tuple(shape)}; got {tuple(data.shape)}")
    require_finite(data, name)
    return data


def _positive(field: RandomField, value: Any, name: str, count: int) -> Tensor:
    tensor = _tensor(field, value, name)
    if tensor.shape not in ((), (1,), (count,)) or (readable(tensor) and not (tensor > 0).all()):
        raise ValueError(
            f"{name} must be positive: one number, or one for each of the {count} points or outputs"
        )
    return tensor
