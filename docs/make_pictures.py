"""Make the manual's pictures: `python docs/make_pictures.py [page.md ...]`, for all pages by default.

A page's picture is the figure that its first program draws, after `torch.manual_seed(0)`. It is written to the file
that the page shows.
"""

import io
import re
import sys
from pathlib import Path

import matplotlib
import torch
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).parent


def programs(page: Path) -> list[str]:
    """The page's blocks of Python."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def pictures(page: Path) -> list[Path]:
    """The files that the page shows."""
    return [page.parent / name for name in re.findall(r"!\[[^]]*]\(([^)]+)\)", page.read_text("utf-8"))]


def make_picture(page: Path) -> None:
    """Run the page's first program, and save its figure."""
    (file,) = pictures(page)
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(0)
    exec(compile(programs(page)[0], page.name, "exec"), {"__name__": "__manual__"})
    drawn = io.BytesIO()
    pyplot.savefig(drawn, dpi=90, bbox_inches="tight")
    pyplot.close("all")
    # A palette takes a third of the space.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(
        file, optimize=True
    )
    print(f"{file.name}: {file.stat().st_size // 1000} kB")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [DOCS / Path(name).name for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        if pictures(page):
            make_picture(page)
