"""Options and fixtures shared by the tests and the doctests."""

import gc
import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.simulated import CUDA, RULES, simulator
from torchrf._core.devices import has_float64

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# It is a plugin of import-linter, which the tests do not need.
collect_ignore = ["tests/import_contracts.py"]

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        # The workers inherit this. Their idle threads, torch's and NumPy's, would spin on one another's cores.
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        # And glibc would hand each large tensor back to the system, only to fault its pages in again.
        os.environ["MALLOC_MMAP_THRESHOLD_"] = os.environ["MALLOC_TRIM_THRESHOLD_"] = str(2**28)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="torch's default device during the tests; sim is simulated"
    )
    parser.addoption("--rules", choices=RULES, default="cuda", help="whose rules --device sim follows")
    parser.addoption("--dtype", choices=DTYPES, help="run the tests that take a dtype in this one only")


def pytest_collection_finish():
    # Otherwise a tenth of the run goes to collections that walk everything torch has imported.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_recent_torch") and torch.__version__ < "2.13":
        pytest.skip("older compilers cannot trace this as one graph, or lack a meta kernel")


def pytest_generate_tests(metafunc):
    if "dtype" in metafunc.fixturenames:
        names = [name for name in DTYPES if metafunc.config.getoption("--dtype") in (None, name)]
        metafunc.parametrize("dtype", [DTYPES[name] for name in names], ids=names)


def _needs_float64(test):
    values = test.callspec.params.values() if hasattr(test, "callspec") else ()
    asked = "double" in test.fixturenames or any(value is torch.float64 for value in values)
    return asked or test.get_closest_marker("needs_float64") is not None


@pytest.fixture(autouse=True)
def _fresh_torch_state(request):
    device = request.config.getoption("--device")
    if not has_float64(device) and _needs_float64(request.node):
        pytest.skip("the device has no float64")
    # `torch.manual_seed` formats the stack for each accelerator that is not in use, which outlasts many a test.
    torch.default_generator.manual_seed(0)
    if device != "cpu":
        torch.manual_seed(0)
        torch.set_default_device(device)
    yield
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(autouse=True, scope="session")
def _simulated_rules(request):
    if request.config.getoption("--device") != "sim":
        yield
        return
    with simulator().running(RULES[request.config.getoption("--rules")]):
        yield


@pytest.fixture
def sim(request):
    """The simulated device under CUDA's rules, with `.device`, `.counting()` and `.running(rules)`."""
    if shutil.which("g++") is None or request.config.getoption("--device") not in ("cpu", "sim"):
        pytest.skip("the simulated device needs g++, and cannot stand beside a real one")
    with simulator().running(CUDA) as running:
        yield running


@pytest.fixture
def double():
    """Make float64 torch's default, so that kernels hold their parameters in it."""
    torch.set_default_dtype(torch.float64)


@pytest.fixture
def shared_data():
    """Read a public data set by name. They are not ours to ship, so they lie beside the checkout."""
    import pandas as pd

    folder = Path(__file__).parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are missing; docs/contributing.md says where they go")
    return lambda name: pd.read_csv(folder / f"{name}.csv")
