"""Run the benchmarks and print their table in Markdown.

A suite is a module `bench_<suite>.py`. Each of its functions `bench_<job>(device)` yields `Row`s, or plain cells
under a `HEADER` of its own.
"""

import argparse
import importlib
from pathlib import Path

import torch

from benchmarks.harness import HEADER, Row


def main() -> None:
    suites = sorted(file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time torchrf beside its peers."
    )
    parser.add_argument("names", nargs="*", help=f"suite or suite.job; default: all of {', '.join(suites)}")
    parser.add_argument("--device", default="cpu", type=torch.device)
    arguments = parser.parse_args()
    for name in arguments.names or suites:
        suite, _, wanted = name.partition(".")
        if suite not in suites:
            parser.error(f"no suite {suite!r}; choose from {', '.join(suites)}")
        module = importlib.import_module(f"benchmarks.bench_{suite}")
        jobs = {key[6:]: job for key, job in vars(module).items() if key.startswith("bench_")}
        if wanted and wanted not in jobs:
            parser.error(f"no job {wanted!r} in {suite}; choose from {', '.join(jobs)}")
        header = getattr(module, "HEADER", HEADER)
        print(f"\n### {suite}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
        for job in [jobs[wanted]] if wanted else jobs.values():
            torch.manual_seed(0)
            for row in job(arguments.device):
                cells = row.cells() if isinstance(row, Row) else map(str, row)
                print(f"| {' | '.join(cells)} |", flush=True)
            torch.set_default_dtype(torch.float32)


if __name__ == "__main__":
    main()
