"""The code in the README and the manual runs, block after block, and so do the tutorials."""

import os
import re
from pathlib import Path

import matplotlib
import nbformat
import pytest
import torch
from nbclient import NotebookClient

from torchrf._core.devices import has_float64

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    if not has_float64(torch.empty(0).device):
        blocks = [block.replace("torch.float64", "torch.float32") for block in blocks]
    names = {"__name__": "__manual__"}
    for number, block in enumerate(blocks, 1):
        try:
            exec(compile(block, f"{page.name}, block {number}", "exec"), names)
        except NotImplementedError as error:
            if "has no sparse tensors" not in str(error):
                raise


def test_the_walk_from_a_field_to_its_values_stays_short():
    walk = (ROOT / "docs/contributing.md").read_text().split("## From a field to its values")[1]
    files = re.findall(r"^\| `(\w+/[\w/]+\.py)` ", walk.split("\n## ")[0], re.MULTILINE)
    assert len(files) > 10
    assert sum(len((ROOT / "torchrf" / file).read_text().splitlines()) for file in files) < 2000


def pictures(notebook):
    return sum(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_tutorial_is_stored_small_and_with_its_pictures(file):
    assert file.stat().st_size < 10**6
    assert pictures(nbformat.read(file, 4)) > 0


@pytest.mark.slow
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_tutorial_runs(file, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if "PYTEST_XDIST_WORKER" in os.environ:
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(file, 4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert pictures(notebook) == stored
