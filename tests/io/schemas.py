"""The format's names and fields as text. `python -m tests.io.schemas` pins them in `schemas.txt`."""

import importlib
import pkgutil
from pathlib import Path

import torchrf
from torchrf.io.schema import BY_NAME

PINNED = Path(__file__).with_name("schemas.txt")


def all_schemas():
    for module in pkgutil.walk_packages(torchrf.__path__, "torchrf."):
        if not module.name.startswith(("torchrf.__main__", "torchrf.plot")):
            importlib.import_module(module.name)
    return dict(sorted(BY_NAME.items()))


def table():
    return [
        " ".join([name, *sorted(map(str, schema.fields.values()))]) for name, schema in all_schemas().items()
    ]


if __name__ == "__main__":
    PINNED.write_text("\n".join(table()) + "\n")
