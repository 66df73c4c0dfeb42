"""The notebooks are stored clean, need nothing outside the repository, and run on the device that they choose."""

import re
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pytest
import torch

FOLDER = Path(__file__).parent.parent / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
CHOICE = '"cuda" if torch.cuda.is_available() else "cpu"'

each_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def cells(file, kind):
    return [cell for cell in nbformat.read(file, 4).cells if cell.cell_type == kind]


def outputs(file):
    return [output for cell in cells(file, "code") for output in cell.outputs]


def pictures(file):
    return sum("image/png" in output.get("data", {}) for output in outputs(file))


def broken_links(text):
    return [link for link in re.findall(r"\]\(([^)#]+)", text) if not (FOLDER / link).exists()]


def test_the_index_lists_every_notebook_in_order():
    index = (FOLDER / "README.md").read_text()
    assert NOTEBOOKS
    assert re.findall(r"^\| \[.*?\]\((.*?)\)", index, re.MULTILINE) == [file.name for file in NOTEBOOKS]
    assert not broken_links(index)


@each_notebook
def test_a_tutorial_is_stored_small_and_from_one_clean_run(file):
    assert file.stat().st_size < 10**6
    assert pictures(file) > 0
    counts = [cell.execution_count for cell in cells(file, "code")]
    assert counts == list(range(1, len(counts) + 1))
    assert not [out for out in outputs(file) if out.output_type == "error" or out.get("name") == "stderr"]


@each_notebook
def test_a_tutorial_chooses_a_device_and_stays_inside_the_repository(file):
    prose, code = ("\n".join(cell.source for cell in cells(file, kind)) for kind in ("markdown", "code"))
    printed = "\n".join(out.get("text") or out["data"]["text/plain"] for out in outputs(file))
    assert prose.startswith(f"# {int(file.name[:2])}. ")
    assert f"device = {CHOICE}" in code
    assert not broken_links(prose)
    assert not re.search(r"\.\./|https?:|fetch_", code)
    assert not re.search(r"""\bshared/|/shared\b|(^|[\s"'(])/\w+/""", "\n".join([prose, code, printed]))


@pytest.mark.slow
@pytest.mark.needs_float64
@each_notebook
def test_a_tutorial_runs(file, request, tmp_path, monkeypatch):
    """In this process, which spares each an import of torch, and lets `--device` stand in for the GPU."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    torch.set_default_device(None)  # that is the notebook's job
    device, names, drawn = request.config.getoption("--device"), {"__name__": "__tutorial__"}, 0
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for cell in cells(file, "code"):
            source = cell.source.replace(CHOICE, repr(device))
            exec(compile(source, f"{file.name}, cell {cell.execution_count}", "exec"), names)
            for number in plt.get_fignums():
                plt.figure(number).canvas.draw()
                plt.close(number)
                drawn += 1
    assert torch.empty(0).device.type == torch.device(device).type
    assert drawn == pictures(file)
