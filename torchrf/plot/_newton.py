"""Pictures of how well an expansion approximates its kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf.field import RandomField
from torchrf.plot._canvas import Axes, array, axes
from torchrf.plot._fields import image, paths


def centers(field: RandomField, ax: Axes | None = None, *, resolution: int = 150, **style: Any) -> Axes:
    """Draw a Newton basis's centres over its power function, the root of the truncation variance.

    Args:
        field: A field in one or two dimensions, made with `method="newton"`. Of a batch, the worst is shown.
        ax: Where to draw.
        resolution: The number of points per axis on a continuous domain.
        **style: For `plot.image`, or `plot.paths` in one dimension.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(), rf.Ball([0, 0], 1), method="newton", rank=20)
        >>> len(centers(field).lines[0].get_xdata())
        20
    """
    if not hasattr(getattr(field, "expansion", None), "centers"):
        raise ValueError('field has no centres; give a RandomField made with method="newton"')
    points = array(field.expansion.centers)  # type: ignore[attr-defined]

    def power(x: Tensor) -> Tensor:
        return field.truncation_variance(x).reshape(-1, len(x)).amax(0).clamp(min=0).sqrt()

    marks: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 4, "clip_on": False}
    if field.domain.dim == 1:
        ax = paths(power, field.domain, ax, resolution=4 * resolution, **style)
        ax.plot(points[:, 0], np.zeros(len(points)), color="black", **marks)
        ax.set_ylabel("power function")
    else:
        ax = image(power, field.domain, ax, resolution=resolution, **{"label": "power function", **style})
        ax.plot(*points.T, color="white", markeredgecolor="black", markeredgewidth=0.6, **marks)
    ax.set_title(f"{len(points)} centres")
    return ax


@torch.no_grad()
def convergence(field: Any, ax: Axes | None = None, *, rate: float | None = None, **style: Any) -> Axes:
    """Draw how the error falls with the number of terms m, on logarithmic axes.

    Args:
        field: A Newton field, for its largest truncation variance; a Karhunen-Loève or eigen field, for its
            eigenvalues; or errors `(m,)` for 1, 2, ... terms.
        ax: Where to draw. Call again with the same axes and `label=` to compare.
        rate: Adds a line proportional to m^(−rate).
        **style: For `Axes.loglog`.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(nu=1.5), rf.Box(0, 1), method="newton", rank=30)
        >>> convergence(field, rate=3).get_ylabel()
        'largest truncation variance'
    """
    if not isinstance(field, RandomField):
        errors, name = field, "error"
    elif hasattr(field.expansion, "eigenvalues"):
        errors, name = field.expansion.eigenvalues, "eigenvalue"
    elif hasattr(field.expansion, "history"):
        errors, name = field.expansion.history[1:], "largest truncation variance"
    else:
        raise ValueError(
            f"field uses method {field.expansion.method!r}, whose terms have no order; "
            'make it with method="newton" or "karhunen_loeve"'
        )
    errors = array(errors, "field")
    if errors.ndim != 1 or len(errors) == 0:
        raise ValueError(
            f"field must give one error for each number of terms, (m,); got shape {errors.shape}"
        )
    ax, terms = axes(ax), np.arange(1.0, len(errors) + 1)
    (line,) = ax.loglog(terms, errors, **style)
    if rate is not None:
        tail = terms[len(terms) // 10 :]
        guide = 2 * errors[len(terms) // 2] * (tail / terms[len(terms) // 2]) ** -rate
        ax.loglog(tail, guide, ":", color=line.get_color(), label=f"slope {-rate:g}")
    ax.set(xlabel="number of terms", ylabel=name if ax.get_ylabel() in ("", name) else "error")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
