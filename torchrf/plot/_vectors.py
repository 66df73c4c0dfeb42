"""Pictures of vector fields in the plane."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_masked
from torchrf.domains import FiniteDomain, Grid
from torchrf.plot._canvas import (
    AXIS_NAMES,
    Axes,
    array,
    aspect,
    axes,
    domain_of,
    drawable,
    note_first,
    plain_ticks,
)


def arrows(f: Any, domain: Any = None, ax: Axes | None = None, *, resolution: int = 24, **style: Any) -> Axes:
    """Draw a 2-D path with two outputs as arrows. Of several paths the first is drawn, and the title says so.

    Args:
        f: A Path, a function `(n, 2) -> (..., n, 2)`, or values `(..., *grid.shape, 2)` or `(..., n, 2)`.
        domain: The Grid or points of the values, or where to call `f`. Default: the Path's own domain.
        ax: Where to draw.
        resolution: The most arrows along each axis, except on scattered points.
        **style: For `Axes.quiver`.

    Examples:
        >>> import torchrf as rf
        >>> flow = rf.RandomField(rf.DivergenceFreeKernel(rf.RBFKernel(0.2), 2), rf.Grid((48, 24))).sample()
        >>> arrows(flow).collections[0].N
        576
    """
    u, v, nodes = _components(f, domain, resolution)
    x, y = array(nodes.points).T.reshape(2, *nodes.shape)
    steps = [math.ceil(n / resolution) if isinstance(nodes, Grid) else 1 for n in nodes.shape]
    some, ax = tuple(slice(None, None, step) for step in steps), axes(ax)
    ax.quiver(x[some], y[some], u[0][some], v[0][some], **{"angles": "xy", "pivot": "middle", **style})
    return _framed(ax, nodes, len(u))


def streamlines(
    f: Any, domain: Any = None, ax: Axes | None = None, *, resolution: int = 100, **style: Any
) -> Axes:
    """Draw the lines that follow a 2-D path with two outputs, coloured by its speed. Of several paths, the first.

    Args:
        f: A Path, a function `(n, 2) -> (..., n, 2)`, or values `(..., *grid.shape, 2)`.
        domain: The Grid of the values, or where to call `f`. Default: the Path's own domain.
        ax: Where to draw.
        resolution: The number of nodes per axis on a continuous domain.
        **style: For `Axes.streamplot`.

    Examples:
        >>> import torchrf as rf
        >>> flow = rf.RandomField(rf.DivergenceFreeKernel(rf.RBFKernel(0.2), 2), rf.Grid((16, 16))).sample()
        >>> streamlines(flow, density=0.3).get_xlabel()
        '$x_1$'
    """
    u, v, nodes = _components(f, domain, resolution)
    if not isinstance(nodes, Grid):
        raise ValueError(
            "streamlines need a Grid or a continuous domain; on scattered points use plot.arrows"
        )
    ticks = zip(nodes.bounds, nodes.spacing, nodes.shape, strict=True)
    x, y = (low + step * np.arange(count) for (low, _), step, count in ticks)
    ax, defaults = axes(ax), {"color": np.hypot(u[0], v[0]).T, "linewidth": 1.0}
    shown = ax.streamplot(x, y, u[0].T, v[0].T, **{**defaults, **style})
    if "color" not in style:
        ax.figure.colorbar(shown.lines, ax=ax, label="$|f(x)|$")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return _framed(ax, nodes, len(u))


def _components(f: Any, domain: Any, resolution: int) -> tuple[np.ndarray, np.ndarray, FiniteDomain]:
    """Both components as `drawable` gives them, and their Grid or points."""
    domain, resolution = domain_of(f, domain, 2), as_count(resolution, "resolution", 2)

    def first_axis(vectors: Any) -> Tensor:
        values = as_masked(vectors, "f")[0]
        if values.dim() < 2 or values.shape[-1] != 2 or getattr(f, "num_outputs", 2) != 2:
            raise ValueError(
                f"f must have two outputs, along a last axis of size 2; its values have shape {tuple(values.shape)}"
            )
        return values.movedim(-1, 0)

    with torch.no_grad():
        given = (lambda x: first_axis(f(x))) if callable(f) else first_axis(f)
        values, nodes = drawable(given, domain, 2, resolution)
    u, v = np.split(values, 2)
    return u, v, nodes


def _framed(ax: Axes, nodes: FiniteDomain, count: int) -> Axes:
    ax.set(xlabel=AXIS_NAMES[0], ylabel=AXIS_NAMES[1], aspect=aspect(*nodes.extent))
    plain_ticks(ax)
    note_first(ax, count)
    return ax
