"""The API reference has every public name, with a docstring and an example."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

LISTED = set(
    re.findall(r"^::: (\S+)", (Path(__file__).parent.parent / "docs/api.md").read_text(), re.MULTILINE)
)
MODULES = [
    "bases",
    "botorch",
    "conditioning",
    "data",
    "diagnostics",
    "linalg",
    "plot",
    "pyro",
    "pyro.models",
    "spde",
    "special",
]


@pytest.mark.parametrize("name", ["torchrf", *(f"torchrf.{module}" for module in MODULES)])
def test_each_name_of_a_module_is_listed_and_has_an_example(name):
    module = importlib.import_module(name)
    for member in module.__all__:
        item = getattr(module, member)
        assert {name, f"{name}.{member}", f"torchrf.{member}"} & LISTED, f"{name}.{member} is not listed"
        assert inspect.ismodule(item) or ">>> " in (item.__doc__ or ""), f"{name}.{member} has no example"
