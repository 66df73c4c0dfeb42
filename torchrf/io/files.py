"""Writing a file so that it appears whole or not at all."""

import contextlib
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_DESCRIPTORS = Path("/proc/self/fd")


def require_writable(file: str | os.PathLike[str]) -> Path:
    """The real path of a file that `atomic_write` could replace."""
    path = Path(os.path.realpath(file))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {file}: there is no directory {path.parent}")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {file}: it is a directory")
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {file}: it is not a regular file")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {file}: permission denied")
    return path


@contextlib.contextmanager
def atomic_write(file: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content replaces `file` once the block has ended without an error.

    Where the system has nameless files, even a killed process leaves nothing behind. Elsewhere it leaves a
    hidden `.partial` file, which the next write of the same file removes.
    """
    path = require_writable(file)
    stem = f".{path.name[:100]}."
    nameless = _open_nameless(path.parent)
    if nameless is None:
        _remove_abandoned(path.parent, stem)
    draft, stream = _open_draft(path.parent, stem, nameless)
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if nameless is not None:
                # Any src_dir_fd selects linkat, which follows the link to the open file.
                os.link(_DESCRIPTORS / str(nameless), draft, src_dir_fd=nameless)
            if path.exists():
                shutil.copymode(path, draft)
            # Closing ends the lock, so it comes last; but Windows renames no open file.
            if sys.platform == "win32":
                stream.close()
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _open_draft(folder: Path, stem: str, nameless: int | None) -> tuple[Path, BinaryIO]:
    """A name for a draft, and its locked stream."""
    while True:
        draft = folder / f"{stem}{secrets.token_hex(4)}.partial"
        stream = open(draft, "xb") if nameless is None else open(nameless, "wb")  # noqa: SIM115
        _lock(stream, wait=True)
        # Until it was locked, another writer of the same file could take it for abandoned.
        if nameless is not None or draft.exists():
            return draft, stream
        stream.close()


def _open_nameless(folder: Path) -> int | None:
    if sys.platform == "linux" and _DESCRIPTORS.is_dir():
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


def _lock(stream: BinaryIO, wait: bool = False) -> bool:
    """Mark a draft as in use until it is closed. False if another process has, or if there are no locks."""
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
    return False


def _remove_abandoned(folder: Path, stem: str) -> None:
    for draft in folder.glob(f"{glob.escape(stem)}{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError), open(draft, "r+b") as stream:
            if _lock(stream):
                draft.unlink()
