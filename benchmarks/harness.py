"""The device, timing, and the rows of the table.

It imports nothing of torchrf, because it also times an old release.
"""

import contextlib
import multiprocessing
import pickle
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

# What `clock` waits for and `peak_memory` reports on.
_device = torch.device("cpu")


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


class Unavailable(Exception):
    """Something that a job needs is not on this machine."""


@contextlib.contextmanager
def running_on(name: str) -> Iterator[torch.device]:
    """A block whose jobs are timed on this device. "sim" is the tests' simulated one.

    It does not become torch's default device: that would slow every operation, and move the CPU's peers too.
    """
    global _device
    before = _device
    with contextlib.ExitStack() as stack:
        try:
            if name.partition(":")[0] == "sim":
                from tests.simulated import CUDA, simulator

                stack.enter_context(simulator().running(CUDA))
            probe = torch.ones(1, device=name)
            probe.cpu()
        except (AssertionError, ImportError, OSError, RuntimeError) as error:
            reason = str(error).partition("\n")[0].partition(". ")[0]
            raise Unavailable(f"the device {name!r} is not available here ({reason})") from error
        _device = probe.device
        if _device.type == "cuda":
            # cuBLAS, cuSOLVER and cuFFT load at their first use, which a job that runs once would pay for.
            unit = torch.eye(64, device=_device)
            torch.fft.rfft(torch.linalg.cholesky(unit @ unit))
        try:
            yield _device
        finally:
            _device = before


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def clock() -> float:
    """The time in seconds, once the device has done all that it was given. Read it at the start of a job too."""
    if _device.type == "mps":
        torch.mps.synchronize()
    elif _device.type != "cpu":
        torch.get_device_module(_device).synchronize(_device)
    return time.perf_counter()


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def per_call(calls: int, *jobs: Callable[[], object], rounds: int = 7) -> list[float]:
    """The seconds of each job. Taking turns spreads the machine's noise over all."""
    found = [
        [best_time(lambda job=job: [job() for _ in range(calls)], 1) for job in jobs] for _ in range(rounds)
    ]
    return [min(times) / calls for times in zip(*found, strict=True)]


def in_new_process(function: Callable, *arguments: object) -> Any:
    """Call a function where `peak_memory` is its own: a process that is not forked from a server inherits ours."""
    if _device.type == "cuda":
        torch.cuda.empty_cache()
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_call_on, str(_device), pickle.dumps((function, arguments))).result()


def _call_on(name: str, call: bytes) -> Any:
    with running_on(name):
        # Only now does torch know the simulated device, which the arguments may name.
        function, arguments = pickle.loads(call)
        return function(*arguments)


def _host_peak() -> int:
    # On Linux `ru_maxrss` starts from the parent's peak, which is large late in a whole run.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def peak_memory() -> str:
    """The most that this process has held. With a device, it says which memory that is."""
    text = f"{_host_peak() / 1e9:.2f} GB"
    if _device.type == "cpu":
        return text
    peak = getattr(torch.get_device_module(_device), "max_memory_allocated", None)
    if peak is None:
        return f"{text} on the host ({_device} not measured)"
    return f"{text} on the host and {peak(_device) / 1e9:.2f} GB of tensors on {_device}"
