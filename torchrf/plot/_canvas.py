"""What all pictures share: axes, and values laid out for drawing."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_masked
from torchrf.diagnostics.samples import require_drawn, require_scalar, tabulate
from torchrf.domains import Domain, FiniteDomain, Grid, as_domain
from torchrf.field import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

AXIS_NAMES = ("$x_1$", "$x_2$", "$x_3$")


def new_axes(columns: int = 1, size: tuple[float, float] = (5.6, 4.0), **options: Any) -> Any:
    """A new figure's axes."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torchrf.plot needs matplotlib; install it with: pip install matplotlib") from error
    return pyplot.subplots(1, columns, figsize=size, layout="compressed", subplot_kw=options)[1]


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is not None and not hasattr(ax, "set_xlabel"):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return new_axes() if ax is None else ax


def array(values: Any, name: str = "values") -> np.ndarray:
    """Numbers as matplotlib takes them: it leaves out the NaN that stands for a masked entry."""
    return as_masked(values, name)[0].detach().cpu().numpy()


@torch.no_grad()
def drawable(f: Any, domain: Any, dim: int, resolution: int) -> tuple[np.ndarray, FiniteDomain]:
    """Values `(count, *shape)` and their Grid or points. On a continuous domain, NaN marks what is outside."""
    resolution = as_count(resolution, "resolution", 2)
    require_scalar(f, "f")
    domain = domain_of(f, domain, dim)
    if callable(f) and not isinstance(domain, FiniteDomain):
        grid = Grid((resolution,) * dim, domain.lower, domain.upper, dtype=domain.dtype, device=domain.device)
        f, domain = masked(f, domain, grid.points), grid
    elif callable(f) and not isinstance(f, Path):
        f = f(domain.points)
    values, nodes = tabulate(f, domain, "f", "domain", finite=False)
    return array(values), nodes


def domain_of(f: Any, domain: Any, dim: int) -> Domain:
    """The domain to draw: the given one, else the path's."""
    require_drawn(f, "f")
    if domain is None:
        domain = getattr(f, "domain", None)
    if domain is None:
        raise ValueError(
            "domain is missing: give the Grid or points of the values, or a Box on which to call f"
        )
    with torch.no_grad():
        domain = as_domain(domain)
    if domain.dim != dim:
        raise ValueError(
            f"this picture is for dimension {dim}, but the domain has dimension {domain.dim}; "
            "plot.paths draws 1, plot.image 2 and plot.slices 3"
        )
    return domain


def masked(f: Callable[[Tensor], Any], domain: Domain, points: Tensor) -> Tensor:
    """f at the points `(..., n)`, with NaN at those outside the domain."""
    require_scalar(f, "f")
    inside = domain.contains(points)
    found = as_masked(f(points[inside]), "the result of f")[0]
    if found.shape[-1:] != (int(inside.sum()),):
        raise ValueError(f"f must map points (n, d) to values (..., n); it gave shape {tuple(found.shape)}")
    values = found.new_full((*found.shape[:-1], len(points)), math.nan)
    values[..., inside.to(found.device)] = found
    return values


def pixel_bounds(grid: Grid, shown: tuple[int, int] = (0, 1)) -> list[float]:
    """The extent of an image whose pixels are centred on the nodes of two axes."""
    return [
        grid.bounds[axis][0] + node * grid.spacing[axis]
        for axis in shown
        for node in (-0.5, grid.shape[axis] - 0.5)
    ]


def dots(ax: Axes, coordinates: Any, values: np.ndarray, style: dict[str, Any]) -> Any:
    """Scattered values in colour, as dots that shrink with their number."""
    size = min(60.0, max(1.0, 40_000 / len(values)))
    return ax.scatter(*map(array, coordinates), **{"c": values, "s": size, "linewidths": 0, **style})


def aspect(width: float, height: float) -> Any:
    """True shapes, unless that would leave only a sliver."""
    return "equal" if height <= 8 * width and width <= 8 * height else "auto"


def plain_ticks(ax: Axes) -> None:
    """Write map coordinates in full, where matplotlib would show 5700250 as 5.70025 and a power of ten."""
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
            formatter.set_powerlimits((-5, 8))


def note_first(ax: Axes, count: int) -> None:
    """Say in the title that only one of several paths is shown."""
    if count > 1:
        ax.set_title(f"first of {count} paths")
