"""Installed outside the checkout, the package runs the README's command and programs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
COMMAND = (
    "sample --kernel matern --nu 1.5 --lengthscale 0.1 --grid 256 256 --paths 4 --seed 0 "
    "--out fields.npy --plot fields.png"
)


def run(*words, **options):
    return subprocess.run(
        [str(word) for word in words], check=True, capture_output=True, text=True, **options
    ).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_from_an_installed_copy(source, tmp_path, monkeypatch):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "torchrf", project / "torchrf", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    pip = (sys.executable, "-m", "pip")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, project)
        (wanted,) = tmp_path.glob("torchrf-*.whl")
    else:
        identity = ("-c", "user.name=torchrf", "-c", "user.email=torchrf@example.invalid")
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
            run("git", *words, cwd=project)
        wanted = f"git+{project.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", site, wanted)

    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.chdir(tmp_path)
    assert run(sys.executable, "-c", "import torchrf; print(torchrf.__file__)").startswith(str(site))
    assert (site / "torchrf" / "py.typed").exists()
    assert "fft" in run(sys.executable, site / "bin" / "torchrf", *COMMAND.split())
    assert np.load("fields.npy").shape == (4, 256, 256)
    assert Path("fields.png").read_bytes().startswith(b"\x89PNG")
    programs = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE
    )
    assert len(programs) == 3
    # Each in a namespace of its own, since a reader may copy any one of them.
    script = f"for program in {programs!r}: exec(program, {{}})"
    assert "lengthscale" in run(sys.executable, "-c", script)
