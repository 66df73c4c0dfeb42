"""The code in the README and the manual runs, block after block, and draws the pictures that are shown."""

import re
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

from docs.make_pictures import pictures, programs
from torchrf._core.devices import has_float64

ROOT = Path(__file__).parent.parent
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [page for page in [ROOT / "README.md", *MANUAL] if programs(page)]
HOW_TO = re.findall(r"\S+\.md", re.split("- How-to:|- Explanation:", (ROOT / "mkdocs.yml").read_text())[1])


@pytest.fixture
def no_figures():
    matplotlib.use("agg")
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    blocks = programs(page)
    if not has_float64(torch.empty(0).device):
        blocks = [block.replace("torch.float64", "torch.float32") for block in blocks]
    names = {"__name__": "__manual__"}
    for number, block in enumerate(blocks, 1):
        try:
            exec(compile(block, f"{page.name}, block {number}", "exec"), names)
        except NotImplementedError as error:
            if "has no sparse tensors" not in str(error):
                raise
        if number == 1 and page in MANUAL and pictures(page):
            (figure,) = map(pyplot.figure, pyplot.get_fignums())
            assert figure.axes and all(ax.has_data() for ax in figure.axes)


@pytest.mark.parametrize("name", HOW_TO)
def test_a_task_opens_with_a_program_and_its_picture(name):
    introduction, _, after = (ROOT / "docs" / name).read_text().split("```", 2)
    _title, paragraph = introduction.strip().split("\n\n")
    assert len(re.findall(r"\.\**(?:\s|$)", paragraph)) <= 2
    assert re.match(r"\n\n!\[[^]]+]\(\S+\.png\)", after)


def test_every_picture_is_shown_once_and_is_small():
    shown = [file for page in MANUAL for file in pictures(page)]
    assert len(shown) >= 10
    assert sorted(shown) == sorted(ROOT.glob("docs/**/*.png"))
    assert max(file.stat().st_size for file in shown) < 110_000


def test_only_the_contributors_page_names_the_data_beside_the_checkout():
    pages = [ROOT / "README.md", *MANUAL]
    assert [page.name for page in pages if "../shared" in page.read_text()] == ["contributing.md"]


def test_the_walk_from_a_field_to_its_values_stays_short():
    walk = (ROOT / "docs/contributing.md").read_text().split("## From a field to its values")[1]
    files = re.findall(r"^\| `(\w+/[\w/]+\.py)` ", walk.split("\n## ")[0], re.MULTILINE)
    assert len(files) > 10
    assert sum(len((ROOT / "torchrf" / file).read_text().splitlines()) for file in files) < 2000
