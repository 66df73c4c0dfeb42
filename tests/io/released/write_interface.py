"""Write interface.txt with the release: `PYTHONPATH=RELEASE python tests/io/released/write_interface.py RELEASE`."""

import ast
import contextlib
import importlib
import inspect
import io
import re
import sys
from pathlib import Path

import torchrf as rf
from torchrf.cli import main as command_line

MODULES = [
    "torchrf",
    *(f"torchrf.{name}" for name in ("bases", "cli", "coefficients", "conditioning", "data", "diagnostics")),
    *(f"torchrf.{name}" for name in ("domains", "kernels", "linalg", "operators", "plot", "pyro")),
    *(f"torchrf.{name}" for name in ("pyro.models", "regression", "spde", "special")),
]
# The manual builds on these, or names them, without listing their members.
NAMED = [
    "torchrf.__version__",
    *(f"torchrf.{name}" for name in ("diagnostics", "plot", "pyro")),
    *(f"torchrf.expansions.{name}" for name in ("Accuracy", "Basis", "Expansion", "Request", "methods")),
    "torchrf.kernels.Covariance",
    "torchrf.kernels.freeze",
    "torchrf.kernels.base.LengthscaleKernel",
    "torchrf.kernels.profile.Profile",
]
NAME_ONLY = {"Law", "Domain", "FiniteDomain", "Functionals", "MultiIndex"}
NAME_ONLY |= {"AccuracyWarning", "MemoryLimitError", "SmoothnessError", "ToleranceError"}
# Users get these from a function, and could not supply the constructor's arguments.
NOT_CONSTRUCTED = {"Path", "Posterior", "Solution", "Evolution"}
INTERNAL_MEMBERS = {"extra_repr", "holds", "take", "components"}
OPERATORS = {"__call__", "__getitem__", "__len__", "__iter__", "__add__", "__sub__", "__neg__", "__mul__"}
OPERATORS |= {"__rmul__", "__matmul__", "__truediv__"}


def is_literal(value):
    try:
        return ast.literal_eval(repr(value)) == value
    except (ValueError, SyntaxError):
        return False


def signature(function):
    """Without annotations, and with `...` for a default that is no literal."""
    parameters = [
        p.replace(
            annotation=p.empty, default=p.default if p.default is p.empty or is_literal(p.default) else ...
        )
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def members(kind):
    """The public names that torchrf's own classes give this one."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchrf")]
    if issubclass(kind, rf.coefficients.Law):
        return []
    names = {name for base in ours for name in vars(base) if name[0] != "_" or name in OPERATORS}
    return sorted(names - INTERNAL_MEMBERS)


def lines():
    yield from NAMED
    described = set()
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            item, path = getattr(sys.modules[module], name), f"{module}.{name}"
            if name in NAME_ONLY or not callable(item) or item in described:
                yield path
                continue
            described.add(item)
            yield path + ("" if name in NOT_CONSTRUCTED else signature(item))
            for member in members(item) if isinstance(item, type) else []:
                value = getattr(item, member)
                yield f"{path}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def flags():
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        command_line(["sample", "--help"])
    for flag, choices in re.findall(r"^  (--[a-z-]+)(?: \{(.*?)\})?", shown.getvalue(), re.MULTILINE):
        yield " ".join([flag, *filter(None, choices.split(","))])


if __name__ == "__main__":
    assert Path(rf.__file__).is_relative_to(Path(sys.argv[1]).resolve()), f"torchrf comes from {rf.__file__}"
    Path(__file__).with_name("interface.txt").write_text("\n".join([*lines(), *flags(), ""]))
