"""The picture that `--plot` asks for."""

import importlib
import io
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchrf import plot
from torchrf.domains import Grid, LonLatGrid
from torchrf.io import require_writable

# How many fields a picture shows, by dimension.
SHOWN = {1: 8, 2: 4, 3: 1}


def require_drawable(file: str, dim: int) -> None:
    """Refuse a picture that could not be drawn or written."""
    if dim not in SHOWN:
        raise ValueError(f"--plot shows 1 to 3 dimensions, but --grid has {dim}")
    try:
        canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs matplotlib; install it with: pip install matplotlib") from None
    # PGF would need LaTeX.
    formats = sorted(set(canvas.get_supported_filetypes()) - {"pgf"})
    if _format(file) not in formats:
        raise ValueError(f"--plot {file} must end in one of .{', .'.join(formats)}")
    require_writable(file)


def draw(values: Tensor, grid: Grid | LonLatGrid, file: str) -> bytes:
    """The picture of fields `(count, *grid.shape)`, in the format of the file's name."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    if grid.own_dim == 2:
        size = (0.5 + 3.6 * len(values), 3.2)
        figure, axes = pyplot.subplots(1, len(values), figsize=size, squeeze=False, layout="compressed")
        for number, ax in enumerate(axes[0]):
            plot.image(values[number], grid, ax=ax)
            ax.set_title(f"field {number}")
    else:
        drawn: Any = plot.paths(values, grid) if grid.dim == 1 else plot.slices(values[0], grid)
        figure = np.ravel(drawn)[0].figure
    stream = io.BytesIO()
    figure.savefig(stream, format=_format(file), dpi=150, bbox_inches="tight")
    pyplot.close(figure)
    return stream.getvalue()


def _format(file: str) -> str:
    return Path(file).suffix[1:].lower()
