"""The command's flags. Nothing here imports torch, so help and mistakes are answered at once."""

import argparse
import difflib
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torchrf

_LENGTH = {"lengthscale": [0.1]}
# Each value of `--kernel`, with its own flags and their defaults.
KERNEL_FLAGS: dict[str, dict[str, Any]] = {
    "matern": {**_LENGTH, "nu": 2.5},
    "sphere-matern": {**_LENGTH, "nu": 2.5},
    "exponential": _LENGTH,
    "rbf": _LENGTH,
    "rq": {**_LENGTH, "alpha": 2.0},
    "wendland": {**_LENGTH, "kappa": 1.0, "mu": 4.0},
    "spherical": _LENGTH,
    "brownian": {},
    "laplacian": {"alpha": 2.0, "tau": 3.0, "boundary": "periodic"},
}


class UsageError(Exception):
    """A bad flag."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def _checked(kind: type, wanted: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, got {text!r}")

    return convert


_FINITE = _checked(float, "a finite number", math.isfinite)
_POSITIVE = _checked(float, "a positive number", lambda value: 0 < value < math.inf)
_COUNT = _checked(int, "a whole number of at least 1", lambda value: value >= 1)
_SEED = _checked(int, "a whole number of at least 0", lambda value: value >= 0)


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, such as rank=100; got {text!r}")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)


def method_names() -> list[str]:
    """The methods, read from the source of `expansions/`, which cannot be imported without torch."""
    files = (Path(torchrf.__file__).parent / "expansions").rglob("*.py")
    line = re.compile(r"""^    method(?:: \S+)? = ["']([\w-]+)["']""", re.MULTILINE)
    return sorted({name for file in files for name in line.findall(file.read_text("utf-8"))})


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags of `torchrf sample`, with the kernel's defaults filled in."""
    parser = _Parser(prog="torchrf", description="Gaussian random fields with the covariance you asked for.")
    parser.add_argument("--version", action="version", version=f"torchrf {torchrf.__version__}")
    sample = parser.add_subparsers(dest="command").add_parser(
        "sample",
        help="draw fields on a grid into a file, a directory of shards or a picture",
        description="Draw random fields on a grid. Field i depends on the seed and i alone.",
        epilog="example: torchrf sample --nu 1.5 --lengthscale 0.1 --grid 256 256 --paths 4 --out fields.npy",
        allow_abbrev=False,
    )
    _add_field_flags(sample)
    _add_run_flags(sample)
    flags, unknown = parser.parse_known_args(argv)
    # Before what is missing, since a mistyped flag is the likelier cause of that.
    if unknown:
        _refuse(unknown[0], sample if flags.command else parser)
    if flags.command is None:
        parser.error("no command was given; see torchrf sample --help")
    if flags.grid is None and flags.lonlat is None:
        parser.error("one of --grid and --lonlat is required")
    _settle_kernel(flags)
    _settle_grid(flags, sample)
    for name in ("lengthscale", "lower", "upper"):
        given = getattr(flags, name)
        if given is not None and len(given) not in (1, len(flags.grid)):
            parser.error(
                f"--{name} takes one number, or one for each of {len(flags.grid)} axes; got {len(given)}"
            )
    if flags.out is None and flags.plot is None:
        parser.error("nothing to write; give --out, --plot or both")
    return flags


def _refuse(word: str, parser: argparse.ArgumentParser) -> NoReturn:
    close = difflib.get_close_matches(
        word.partition("=")[0], re.findall(r"--[\w-]+", parser.format_help()), 1, 0.7
    )
    hint = f"did you mean {close[0]}?" if close else f"see {parser.prog} --help"
    raise UsageError(f"unrecognized argument {word}; {hint}")


def _add_field_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the kernel").add_argument
    add("--kernel", choices=KERNEL_FLAGS, default="matern", help="default: matern")
    add("--lengthscale", type=_POSITIVE, nargs="+", metavar="L", help="one, or one per axis (default: 0.1)")
    add("--nu", type=_POSITIVE, help="matern, sphere-matern: the smoothness (default: 2.5)")
    add("--kappa", type=_FINITE, help="wendland: the smoothness (default: 1)")
    add("--mu", type=_POSITIVE, help="wendland: the exponent (default: 4)")
    add("--alpha", type=_POSITIVE, help="rq, laplacian: the exponent (default: 2)")
    add("--tau", type=_POSITIVE, help="laplacian: the inverse length (default: 3)")
    add(
        "--boundary",
        choices=["periodic", "dirichlet", "neumann"],
        help="laplacian: the ends (default: periodic)",
    )
    add("--variance", type=_POSITIVE, default=1.0, help="multiplies the kernel (default: 1)")
    add("--mean", type=_FINITE, help="added to the fields (default: 0)")

    group = parser.add_argument_group("the grid, by --grid or --lonlat")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either("--grid", type=_COUNT, nargs="+", metavar="N", help="the number of nodes on each axis")
    either(
        "--lonlat", type=_COUNT, nargs=2, metavar=("NLAT", "NLON"), help="cells on a sphere, north to south"
    )
    add("--radius", type=_POSITIVE, help="of that sphere, in the lengthscale's units (default: 1)")
    add("--lower", type=_FINITE, nargs="+", default=[0.0], metavar="X", help="the first node (default: 0)")
    add("--upper", type=_FINITE, nargs="+", default=[1.0], metavar="X", help="the last node (default: 1)")
    add("--periodic", action="store_true", help="wrap round; --upper is then where the period ends")

    add = parser.add_argument_group("the draw").add_argument
    add("--paths", type=_COUNT, default=1, metavar="N", help="the number of fields (default: 1)")
    add("--seed", type=_SEED, default=0, help="default: 0")
    add("--method", choices=["auto", *method_names()], default="auto", metavar="NAME", help="%(choices)s")
    add("--option", type=_option, action="append", default=[], metavar="NAME=VALUE", help="of the method")
    add("--tol", type=_POSITIVE, default=1e-3, help="the covariance's relative error (default: 1e-3)")
    laws = ["normal", "uniform", "rademacher", "laplace"]
    add("--coefficients", choices=laws, default="normal", help="their law (default: normal)")
    add(
        "--transform",
        choices=["lognormal", "two-phase"],
        help="write exp(f), or 1 where f > 0 and 0 elsewhere",
    )
    add("--dtype", choices=["float32", "float64"], default="float32", help="default: float32")


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    add(
        "--out",
        metavar="PATH",
        help="a .npy file of shape (paths, *grid), or a directory for resumable shards",
    )
    add("--plot", metavar="FILE", help="a picture of the first fields, such as fields.png")
    add(
        "--shard-size",
        type=_COUNT,
        metavar="N",
        help="fields per shard (default: up to 256 MiB, 16 shards or more)",
    )
    add("--device", default="cpu", help="such as cuda, which torchrun's ranks share out (default: cpu)")
    add("--memory-limit", type=_POSITIVE, default=4.0, metavar="GIB", help="default: 4")
    add("--quiet", action="store_true", help="print no report and no progress")


def _settle_grid(flags: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse the flags of the other kind of grid. From here on, `grid` is the shape of either."""
    if flags.lonlat is None:
        if flags.radius is not None or flags.kernel == "sphere-matern":
            raise UsageError(f"{'--radius' if flags.radius else '--kernel sphere-matern'} needs --lonlat")
        return
    for name in ("lower", "upper", "periodic"):
        if getattr(flags, name) != parser.get_default(name):
            raise UsageError(f"--{name} does not apply to --lonlat, which covers the whole sphere")
    if flags.lengthscale is None or len(flags.lengthscale) != 1:
        raise UsageError("--lonlat needs a kernel with one --lengthscale")
    flags.grid, flags.radius = flags.lonlat, flags.radius or 1.0


def _settle_kernel(flags: argparse.Namespace) -> None:
    defaults = KERNEL_FLAGS[flags.kernel]
    for name in sorted({name for family in KERNEL_FLAGS.values() for name in family}):
        if getattr(flags, name) is None:
            setattr(flags, name, defaults.get(name))
        elif name not in defaults:
            takes = ", ".join(f"--{flag}" for flag in defaults) or "no flags of its own"
            raise UsageError(f"--{name} does not apply to --kernel {flags.kernel}, which takes {takes}")
