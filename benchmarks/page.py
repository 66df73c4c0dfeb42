"""Putting one run's tables into `docs/benchmarks.md`.

A comment `<!-- table: names -->` stands before each table, and names the suites or jobs whose rows it holds.
"""

import datetime
import os
import platform
import re
from pathlib import Path

import torch

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
TABLE = re.compile(r"^<!-- table: (.+) -->\n\n(?:\|.*\n)*", re.MULTILINE)
RUN = re.compile(r"^\*\*The run:\*\* .*$", re.MULTILINE)


def machine() -> str:
    """The processor, the memory and the versions."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{os.cpu_count()} logical cores ({named[1] if named else platform.machine()}), {memory:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()} and torch {torch.__version__}"
    )


def rewritten(page: str, tables: dict[str, list[str]], device: torch.device, seconds: float) -> str:
    """The page with the lines that each `suite.job` printed, of which the first two are its header."""

    def table(found: re.Match) -> str:
        jobs = [job for name in found[1].split() for job in tables if name in (job, job.partition(".")[0])]
        lines = tables[jobs[0]][:2] + [line for job in jobs for line in tables[job][2:]] if jobs else []
        return f"<!-- table: {found[1]} -->\n\n" + "".join(f"{line}\n" for line in lines)

    run = f"**The run:** {datetime.date.today()}, {seconds / 60:.0f} minutes, on `{device}`: {machine()}."
    return RUN.sub(lambda _: run, TABLE.sub(table, page))
