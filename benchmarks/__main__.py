"""Run the benchmarks and print their table in Markdown.

A suite is a module `bench_<suite>.py`. Each of its functions `bench_<job>(device)` yields `Row`s, or plain cells
under a `HEADER` of its own, or a remark as a string. A job that cannot run, or fails, leaves a line that says so.
"""

import argparse
import importlib
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from benchmarks import page
from benchmarks.harness import HEADER, Row, Unavailable, has_float64, running_on


def obstacle(error: Exception, device: torch.device) -> str | None:
    """What this machine lacks, if that is the cause of an error."""
    if isinstance(error, Unavailable):
        return str(error)
    if isinstance(error, ModuleNotFoundError) and error.name and not error.name.startswith("torchrf"):
        return f"{error.name} is not installed"
    if isinstance(error, torch.OutOfMemoryError):
        return f"{device} has too little memory"
    if "float64" in str(error) and not has_float64(device):
        return f"it needs float64, which {device} lacks"
    return None


def table_line(row: Row | Sequence | str, width: int) -> str:
    if isinstance(row, str):
        row = [row, *[""] * (width - 1)]
    cells = row.cells() if isinstance(row, Row) else map(str, row)
    return f"| {' | '.join(cells)} |"


def run_job(name: str, job: Callable, device: torch.device, width: int, lines: list[str]) -> bool:
    """Print a job's rows, and add them to `lines`. False if it failed for another cause than an `obstacle`."""

    def print_row(row: Row | Sequence | str) -> None:
        lines.append(table_line(row, width))
        print(lines[-1], flush=True)

    torch.manual_seed(0)
    try:
        for row in job(device):
            print_row(row)
    except Exception as error:
        if reason := obstacle(error, device):
            print_row(f"`{name}` is skipped from here: {reason}")
            return True
        traceback.print_exc()
        print_row(f"`{name}` failed: {type(error).__name__}")
        return False
    finally:
        torch.set_default_dtype(torch.float32)
    return True


def run_suite(name: str, device: torch.device, tables: dict[str, list[str]]) -> bool:
    """Print the table of a suite, or of `suite.job`, and enter each job's in `tables`. False if a job failed."""
    suite, _, wanted = name.partition(".")
    print(f"\n### {suite}\n")
    try:
        module = importlib.import_module(f"benchmarks.bench_{suite}")
    except ModuleNotFoundError as error:
        if not (reason := obstacle(error, device)):
            raise
        print(f"Skipped: {reason}.")
        return True
    jobs = {key[6:]: job for key, job in vars(module).items() if key.startswith("bench_")}
    if wanted and wanted not in jobs:
        raise Unavailable(f"no job {wanted!r} in {suite}; choose from {', '.join(jobs)}")
    header = getattr(module, "HEADER", HEADER)
    top = [table_line(header, len(header)), f"{'|---' * len(header)}|"]
    print(*top, sep="\n")
    passed = []
    for key in [wanted] if wanted else jobs:
        lines = tables[f"{suite}.{key}"] = list(top)
        passed.append(run_job(f"{suite}.{key}", jobs[key], device, len(header), lines))
    return all(passed)


def main() -> None:
    suites = sorted(file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time torchrf beside its peers."
    )
    parser.add_argument("names", nargs="*", help=f"suite or suite.job; default: all of {', '.join(suites)}")
    parser.add_argument("--device", default="cpu", help="such as cuda, cuda:1 or mps; sim is simulated")
    parser.add_argument("--write", action="store_true", help="put a whole run into docs/benchmarks.md")
    arguments = parser.parse_args()
    if arguments.write and arguments.names:
        parser.error("--write takes no names, since the page holds one whole run")
    start, tables = time.monotonic(), {}
    for name in arguments.names:
        if (suite := name.partition(".")[0]) not in suites:
            parser.error(f"no suite {suite!r}; choose from {', '.join(suites)}")
    try:
        with running_on(arguments.device) as device:
            if device.type != "cpu":
                print(f"torchrf and the peers that use torch run on {device}, NumPyro on JAX's own choice,")
                print("and all other peers on the CPU. The targets were set for a CPU.")
            if device.type == "sim":
                print("The device is simulated: its times mean nothing.")
            passed = [run_suite(name, device, tables) for name in arguments.names or suites]
    except Unavailable as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    if arguments.write:
        text = page.rewritten(page.PAGE.read_text("utf-8"), tables, device, time.monotonic() - start)
        page.PAGE.write_text(text, "utf-8")
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
