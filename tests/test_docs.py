"""The code in the README and the manual runs, block after block."""

import re
from pathlib import Path

import matplotlib
import pytest
import torch

from torchrf._core.devices import has_float64

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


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
