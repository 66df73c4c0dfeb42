"""The command reads its flags without torch, and the package is whole however it is first used."""

import pytest

from tests import launch
from tests.io import released
from torchrf._core.memory import MEMORY_LIMIT
from torchrf.cli import _arguments, _fields
from torchrf.expansions import methods


@pytest.mark.parametrize(
    ("words", "status", "answer"),
    [
        ("--help", 0, "usage: torchrf"),
        ("--version", 0, "torchrf 0."),
        ("sample --help", 0, "sparse_newton"),
        ("", 2, "no command"),
        ("sample --gird 8 8", 2, "--gird; did you mean --grid?"),
        ("sample --out f.npy", 2, "one of --grid and --lonlat"),
        ("sample --grid 8 --out f.npy --method ftt", 2, "invalid choice: 'ftt'"),
        ("sample --grid 8 --out f.npy --kernel rbf --nu 2", 2, "does not apply"),
    ],
)
def test_help_and_mistakes_import_no_torch(words, status, answer):
    with launch.start("-X", "importtime", "-m", "torchrf", *words.split()) as process:
        out, err = process.communicate()
    imported = {line.split("|")[-1].strip() for line in err.splitlines() if line.startswith("import time:")}
    said = [line for line in err.splitlines() if not line.startswith("import time:")]
    assert "torchrf.cli" in imported and not imported & {"torch", "numpy", "scipy"}
    assert process.returncode == status and len(said) == (status != 0)
    assert answer in (said[0] if status else out)


def test_the_flags_know_what_the_library_has():
    assert _arguments.method_names() == list(methods())
    assert list(_arguments.KERNEL_FLAGS) == list(_fields.KERNELS)
    assert _arguments.parse(["sample", "--grid", "2", "--out", "f.npy"]).memory_limit * 2**30 == MEMORY_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    "first_use",
    [
        "rf.Grid",
        "from torchrf import *; RandomField",
        "assert 'RandomField' in dir(rf)",
        "from torchrf.kernels.convolution import LatticeSum",
        "rf.pyro.sample",
        "import pickle; pickle.loads(b'ctorchrf._savable\\nGetter\\n)\\x81}Vname\\nVlengthscale\\nsb.')",
        "import torch; assert torch.load(FILE, weights_only=False).values().isfinite().all()",
    ],
)
def test_any_first_use_brings_the_whole_package(first_use, tmp_path):
    (tmp_path / "old.pt").write_bytes(released.stream("method/fft", "pickled.pt").read())
    program = [
        f"import sys, torchrf as rf; FILE = {str(tmp_path / 'old.pt')!r}",
        "assert 'torch' not in sys.modules",
        first_use,
        "assert set(rf.__dict__['__all__']) <= set(vars(rf)) and not hasattr(rf, 'banana')",
        "print(rf.RandomField(rf.MaternKernel(), rf.Grid(4)).sample((2,)).values().shape)",
    ]
    assert launch.run("-c", "\n".join(program)) == "torch.Size([2, 4])\n"
