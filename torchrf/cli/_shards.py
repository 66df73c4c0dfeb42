"""A directory of shards that several ranks fill, and that a later run completes."""

import functools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchrf.io import atomic_write, require_writable

_SHARD_BYTES = 2**28
_LEAST_SHARDS = 16


def default_shard_size(paths: int, field_bytes: int) -> int:
    """Small enough to share out and to lose little to a kill, and the same for any number of ranks."""
    return max(1, min(_SHARD_BYTES // field_bytes, math.ceil(paths / _LEAST_SHARDS)))


def split(indices: range, size: int) -> list[range]:
    """Consecutive runs of at most `size` indices."""
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def nearest_existing(folder: Path) -> Path:
    """The folder or, if it is yet to be made, its nearest ancestor that exists."""
    return next(path for path in (folder, *folder.absolute().parents) if path.exists())


class Shards:
    """`fields-<first index>.npy` for each shard, `manifest.json` with the flags, and the planned `field.pt`.

    Args:
        folder: The directory, which need not exist yet.
        settings: Every flag on which the shards depend.
    """

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, json.loads(json.dumps(settings))
        self.manifest, self.field_file = folder / "manifest.json", folder / "field.pt"

    @functools.cached_property
    def spans(self) -> list[range]:
        """The indices of each shard's fields."""
        return split(range(self.settings["paths"]), self.settings["shard_size"])

    def file(self, span: range) -> Path:
        """Where a shard goes. The names sort in the order of the fields."""
        digits = max(8, len(str(self.settings["paths"])))
        return self.folder / f"fields-{span.start:0{digits}d}.npy"

    def contents(self) -> tuple[set[int], bytes | None]:
        """The first index of each finished shard, and the saved field. Refuses the directory of another run."""
        existing = nearest_existing(self.folder)
        if not existing.is_dir():
            raise NotADirectoryError(f"cannot write to --out {self.folder}: {existing} is not a directory")
        require_writable(existing / self.manifest.name)
        if not self.manifest.exists():
            if self.field_file.exists() or any(self.folder.glob("fields-*.npy")):
                raise ValueError(
                    f"--out {self.folder} holds fields but no manifest.json; choose another directory"
                )
            return set(), None
        self._require_same_run()
        finished = {span.start for span in self.spans if self._is_whole(span)}
        return finished, self.field_file.read_bytes() if self.field_file.exists() else None

    def begin(self, saved_field: bytes) -> None:
        """Write what a later run needs to go on."""
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = {"settings": self.settings, "shards": [self.file(span).name for span in self.spans]}
        for file, content in (
            (self.manifest, json.dumps(manifest, indent=1).encode()),
            (self.field_file, saved_field),
        ):
            if not file.exists():
                with atomic_write(file) as stream:
                    stream.write(content)

    def _require_same_run(self) -> None:
        try:
            earlier = dict(json.loads(self.manifest.read_bytes())["settings"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self.manifest} is not torchrf's, or is damaged; choose another --out"
            ) from None
        for name, value in self.settings.items():
            if earlier.get(name) != value:
                raise ValueError(
                    f"--out {self.folder} holds a run with --{name.replace('_', '-')} {earlier.get(name)}, not "
                    f"{value}; repeat its flags to resume it, or choose another directory"
                )

    def _is_whole(self, span: range) -> bool:
        try:
            shard = np.load(self.file(span), mmap_mode="r")
        except (OSError, ValueError, EOFError):
            return False
        return shard.shape == (len(span), *self.settings["grid"]) and shard.dtype == self.settings["dtype"]
