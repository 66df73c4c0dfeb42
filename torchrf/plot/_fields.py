"""Pictures of functions in one, two and three dimensions."""

from typing import Any

import numpy as np
import torch

from torchrf._core.checks import as_count
from torchrf.domains import FiniteDomain, Grid
from torchrf.domains.base import as_coordinates
from torchrf.plot._canvas import (
    AXIS_NAMES,
    Axes,
    array,
    aspect,
    axes,
    domain_of,
    dots,
    drawable,
    masked,
    new_axes,
    note_first,
    pixel_bounds,
    plain_ticks,
)
from torchrf.plot._map import draw_map, sphere_of


def paths(f: Any, domain: Any = None, ax: Axes | None = None, *, resolution: int = 500, **style: Any) -> Axes:
    """Draw every path of a 1-D field as a line.

    Args:
        f: A Path, a function of points, or values `(..., n)`.
        domain: The Grid or points of the values, or where to call `f`. Default: the Path's own domain.
        ax: Where to draw.
        resolution: The number of points on a continuous domain.
        **style: For `Axes.plot`.

    Examples:
        >>> import torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=0.1), rf.Box(0, 1)).sample((3,))
        >>> len(paths(f).lines)
        3
    """
    values, nodes = drawable(f, domain, 1, resolution)
    x = array(nodes.points)[:, 0]
    ax, order = axes(ax), np.argsort(x)
    ax.plot(x[order], values[:, order].T, **style)
    ax.set(xlabel="$x$", ylabel="$f(x)$")
    return ax


def image(
    f: Any,
    domain: Any = None,
    ax: Axes | None = None,
    *,
    resolution: int = 200,
    label: str = "$f(x)$",
    **style: Any,
) -> Axes:
    """Draw a 2-D path in colour, with a colour bar. Of several paths the first is drawn, and the title says so.

    On a `Sphere`, a `LonLatGrid` or points of a sphere, it is a map over longitude and latitude.

    Args:
        f: A Path, a function of points, or values `(..., *grid.shape)` or `(..., n)`.
        domain: The Grid or points of the values, or where to call `f`. Default: the Path's own domain.
        ax: Where to draw.
        resolution: The number of pixels per axis on a continuous domain.
        label: The colour bar's label.
        **style: For `Axes.imshow`, or `Axes.scatter` on scattered points.

    Examples:
        >>> import torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=0.2), rf.Grid((40, 30))).sample()
        >>> image(f).images[0].get_array().shape
        (30, 40)
    """
    draw, domain = (_draw_plane, domain) if (sphere := sphere_of(f, domain)) is None else (draw_map, sphere)
    shown, count = draw(f, domain, ax, resolution, style)
    shown.axes.figure.colorbar(shown, ax=shown.axes, label=label)
    note_first(shown.axes, count)
    return shown.axes


def _draw_plane(
    f: Any, domain: Any, ax: Axes | None, resolution: int, style: dict[str, Any]
) -> tuple[Any, int]:
    """The first path in colour, and the number of paths."""
    values, nodes = drawable(f, domain, 2, resolution)
    ax = axes(ax)
    shown: Any
    if isinstance(nodes, Grid):
        shown = ax.imshow(values[0].T, **{"origin": "lower", "extent": pixel_bounds(nodes), **style})
    else:
        shown = dots(ax, nodes.points.T, values[0], style)
    ax.set(xlabel=AXIS_NAMES[0], ylabel=AXIS_NAMES[1], aspect=style.get("aspect", aspect(*nodes.extent)))
    plain_ticks(ax)
    return shown, len(values)


def landscape(
    f: Any, domain: Any = None, ax: Any = None, *, resolution: int = 120, label: str = "$f(x)$", **style: Any
) -> Axes:
    """Draw a 2-D path as a surface. Of several paths the first is drawn, and the title says so.

    Args:
        f: A Path, a function of points, or values `(..., *grid.shape)` or `(..., n)`.
        domain: The Grid or points of the values, or where to call `f`. Default: the Path's own domain.
        ax: Where to draw: axes made with `projection="3d"`.
        resolution: The largest number of facets per axis.
        label: The colour bar's label.
        **style: For `plot_surface`, or `plot_trisurf` on scattered points.

    Examples:
        >>> import torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=0.2), rf.Grid((20, 20))).sample()
        >>> landscape(f).name
        '3d'
    """
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise TypeError('ax must be 3-D axes; make them with figure.add_subplot(projection="3d")')
    values, nodes = drawable(f, domain, 2, resolution)
    ax = new_axes(size=(6.4, 4.4), projection="3d") if ax is None else ax
    style = {"cmap": "terrain", "linewidth": 0, "antialiased": False, **style}
    x, y = array(nodes.points).T.reshape(2, *nodes.shape)
    if isinstance(nodes, Grid):
        shown = ax.plot_surface(x, y, values[0], **{"rcount": resolution, "ccount": resolution, **style})
    else:
        shown = ax.plot_trisurf(x, y, values[0], **style)
    ax.set(xlabel=AXIS_NAMES[0], ylabel=AXIS_NAMES[1])
    ax.set_box_aspect((*(max(side / max(nodes.extent), 0.25) for side in nodes.extent), 0.4))
    ax.locator_params(nbins=4)
    ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.6, pad=0.1)
    note_first(ax, len(values))
    return ax


def slices(
    f: Any,
    domain: Any = None,
    ax: Any = None,
    *,
    at: Any = None,
    resolution: int = 100,
    label: str = "$f(x)$",
    **style: Any,
) -> np.ndarray:
    """Draw three perpendicular cuts through a 3-D path, on one colour scale. Of several paths, the first.

    Args:
        f: A Path, a function of points, or values `(..., *grid.shape)`.
        domain: The Grid of the values, or where to call `f`. Default: the Path's own domain.
        ax: Three axes, or one to be divided into three.
        at: The point that the cuts pass through; on a Grid, the nearest node. Default: the middle.
        resolution: The number of pixels per axis, except on a Grid.
        label: The colour bar's label.
        **style: For `Axes.imshow`.

    Returns:
        An array of the three axes.

    Examples:
        >>> import torch, torchrf as rf
        >>> slices(torch.rand(5, 5, 5), rf.Grid((5, 5, 5)))[0].get_title()
        '$x_3$ = 0.5'
    """
    domain = domain_of(f, domain, 3)
    if domain.sphere_radius is not None:
        raise ValueError(f"{domain!r} has no inside to cut through; plot.image draws a map of it")
    point = [sum(ends) / 2 for ends in domain.bounds] if at is None else as_coordinates(at, "at")
    if len(point) != 3 or not all(
        low <= p <= high for p, (low, high) in zip(point, domain.bounds, strict=True)
    ):
        raise ValueError(f"at must be one point inside {domain!r}, got {point}")
    grid, point, cuts = _cuts(f, domain, point, as_count(resolution, "resolution", 2))
    panels = _three_axes(ax)
    everything = np.concatenate([cut[0].ravel() for cut in cuts])
    limits = {} if "norm" in style else {"vmin": np.nanmin(everything), "vmax": np.nanmax(everything)}
    for panel, fixed in zip(panels, (2, 1, 0), strict=True):
        i, j = (axis for axis in range(3) if axis != fixed)
        defaults = {"extent": pixel_bounds(grid, (i, j)), "aspect": aspect(grid.extent[i], grid.extent[j])}
        shown = panel.imshow(cuts[fixed][0].T, **{"origin": "lower", **defaults, **limits, **style})
        panel.set(
            xlabel=AXIS_NAMES[i], ylabel=AXIS_NAMES[j], title=f"{AXIS_NAMES[fixed]} = {point[fixed]:.4g}"
        )
        plain_ticks(panel)
    first = f", first of {len(cuts[0])} paths" if len(cuts[0]) > 1 else ""
    panels[0].figure.colorbar(shown, ax=list(panels), label=label + first, shrink=0.8)
    return panels


@torch.no_grad()
def _cuts(
    f: Any, domain: Any, point: list[float], resolution: int
) -> tuple[Grid, list[float], list[np.ndarray]]:
    """The grid of the pixels, the point that is cut through, and the values with each axis held fixed."""
    if isinstance(domain, Grid):
        values = drawable(f, domain, 3, resolution)[0]
        node = domain.project(domain.lower.new_tensor([point]))[0]
        nodes = ((node - domain.lower) / node.new_tensor(domain.spacing)).round().long().tolist()
        return domain, node.tolist(), [values.take(k, axis + 1) for axis, k in enumerate(nodes)]
    if not callable(f):
        raise ValueError(
            "domain must be a Grid to cut through plain values; for scattered points give the Path"
        )
    grid, cuts = Grid((resolution,) * 3, domain.lower, domain.upper, device=domain.device), []
    dtype = domain.points.dtype if isinstance(domain, FiniteDomain) else domain.interior(2).dtype
    for fixed in range(3):
        free = [axis for axis in range(3) if axis != fixed]
        points = domain.lower.new_full((resolution**2, 3), point[fixed])
        points[:, free] = Grid((resolution,) * 2, domain.lower[free], domain.upper[free]).points
        cuts.append(array(masked(f, domain, points.to(dtype))).reshape(-1, resolution, resolution))
    return grid, point, cuts


def _three_axes(ax: Any) -> np.ndarray:
    if ax is None:
        return new_axes(3, (10.5, 3.2))
    given = np.ravel(np.array(ax, dtype=object))
    if len(given) == 1 and (place := axes(given[0]).get_subplotspec()) is not None:
        figure = given[0].figure
        given[0].remove()
        cells = place.subgridspec(1, 3)
        return np.array([figure.add_subplot(cells[column]) for column in range(3)])
    if len(given) != 3:
        raise ValueError(f"ax must be three axes, or one subplot to divide; got {len(given)}")
    return np.array([axes(panel) for panel in given])
