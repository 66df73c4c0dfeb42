"""The `torchrf` command."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from torchrf.cli._arguments import UsageError, parse
from torchrf.cli._sample import sample

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's.

    Returns:
        The exit status: 0, 2 for bad arguments, 1 for a failed run, and 128 + the signal for a stopped one.
    """
    try:
        with _stoppable(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            sample(parse(argv))
    except (UsageError, ValueError, TypeError) as error:
        _tell("error", str(error).replace("memory_limit", "--memory-limit"))
        return 2
    except (OSError, MemoryError, RuntimeError) as error:
        _tell("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt as stop:
        _tell("stopped", "no unfinished file was kept")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    return 0


def _tell(kind: str, message: object) -> None:
    print(f"torchrf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that drafts are removed."""

    def stop(number: int, _: Any) -> None:
        raise KeyboardInterrupt(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        yield
