"""Timing, and the rows of the table."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import torch


@dataclass
class Row:
    """One job, timed for us and for a peer in the same run. Errors are text where they have no number."""

    job: str
    seconds: float
    error: float | str
    peer: str = ""
    peer_seconds: float | None = None
    peer_error: float | str = ""
    target: str = ""

    def cells(self) -> list[str]:
        ratio = f"{_figure(self.peer_seconds / self.seconds)}x" if self.peer_seconds else ""
        ours = [self.job, _duration(self.seconds), _error(self.error)]
        return [*ours, self.peer, _duration(self.peer_seconds), _error(self.peer_error), ratio, self.target]


HEADER = ["job", "torchrf", "error", "peer", "peer's time", "peer's error", "speed-up", "target"]


def _figure(value: float) -> str:
    """Three digits, or two below 1, without an exponent."""
    return f"{float(f'{value:.{3 if value >= 1 else 2}g}'):,g}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(seconds * 1e3)} ms"


def _error(error: float | str) -> str:
    return error if isinstance(error, str) else f"{error:.1e}"


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def per_call(calls: int, *jobs: Callable[[], object], rounds: int = 7) -> list[float]:
    """The seconds of each job. Taking turns spreads the machine's noise over all."""
    found = [
        [best_time(lambda job=job: [job() for _ in range(calls)], 1) for job in jobs] for _ in range(rounds)
    ]
    return [min(times) / calls for times in zip(*found, strict=True)]


def in_new_process(function: Callable, *arguments: object) -> tuple:
    """Call a function where `peak_memory` is its own: a process that is not forked from a server inherits ours."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
