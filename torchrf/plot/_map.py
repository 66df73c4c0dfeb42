"""Maps of functions on a sphere."""

from typing import Any

import numpy as np
import torch

from torchrf._core.checks import as_count
from torchrf.domains import Domain, FiniteDomain, LonLatGrid, PointSet, as_domain, to_lonlat
from torchrf.domains.sphere import common_radius
from torchrf.plot._canvas import Axes, axes, dots, drawable, new_axes


@torch.no_grad()
def sphere_of(f: Any, domain: Any) -> Domain | None:
    """The domain to draw, if it is a sphere, a grid on one, or points that all lie on one."""
    given = getattr(f, "domain", None) if domain is None else domain
    found = None if given is None else as_domain(given)
    on_sphere = common_radius(found.points) if isinstance(found, PointSet) else found and found.sphere_radius
    return found if on_sphere else None


@torch.no_grad()
def draw_map(
    f: Any, domain: Domain, ax: Axes | None, resolution: int, style: dict[str, Any]
) -> tuple[Any, int]:
    """The first path over longitude and latitude, and the number of paths."""
    if callable(f) and not isinstance(domain, FiniteDomain):
        rings = as_count(resolution, "resolution", 2)
        domain = LonLatGrid(
            (rings, 2 * rings), domain.sphere_radius or 1, dtype=domain.dtype, device=domain.device
        )
    values, nodes = drawable(f, domain, 3, resolution)
    ax = new_axes(size=(7.2, 3.4)) if ax is None else axes(ax)
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    if isinstance(nodes, LonLatGrid):
        shown = ax.imshow(values[0], **{"origin": "upper", "extent": (0, 360, -90, 90), **style})
    else:
        lon, lat = to_lonlat(nodes.points)
        # A region gets a map of its own extent, also where it straddles 0°.
        for east in ((lon + 180) % 360 - 180, lon):
            if east.max() - east.min() < 120 and lat.max() - lat.min() < 60:
                return dots(ax, (east, lat), values[0], style), len(values)
        shown = dots(ax, (lon, lat), values[0], style)
    ax.set(xlim=(0, 360), ylim=(-90, 90), xticks=np.arange(0, 361, 90), yticks=np.arange(-90, 91, 45))
    ax.set_aspect(style.get("aspect", "equal"))
    return shown, len(values)
