"""The API reference has every public name, with an example."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parent.parent / "docs/api.md"
PACKAGES = ["torchrf", "torchrf.botorch", "torchrf.conditioning", "torchrf.pyro"]


def members(item):
    return [getattr(item, name) for name in item.__all__] if inspect.ismodule(item) else []


@pytest.fixture(scope="module")
def listed():
    entries = [
        pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", PAGE.read_text(), re.MULTILINE)
    ]
    return entries + [member for entry in entries for member in members(entry)]


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_is_listed(package, listed):
    assert not [item for item in members(pkgutil.resolve_name(package)) if item not in listed]


def test_every_entry_has_an_example(listed):
    assert not [item for item in listed if not inspect.ismodule(item) and ">>> " not in (item.__doc__ or "")]
