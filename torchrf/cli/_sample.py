"""`torchrf sample`."""

import argparse
import contextlib
import io
import math
import os
import shutil
from pathlib import Path

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torchrf._core import work
from torchrf.cli import _picture
from torchrf.cli._fields import TRANSFORMS, find_device, make_field, make_grid
from torchrf.cli._ranks import Ranks
from torchrf.cli._shards import Shards, default_shard_size, nearest_existing, split
from torchrf.data.items import Items
from torchrf.field import RandomField
from torchrf.field.refusals import require_room
from torchrf.io import atomic_write, require_writable
from torchrf.saving import load, save

# The flags that change nothing in the fields. Devices of one type draw alike.
_INCIDENTAL = ("command", "out", "plot", "device", "memory_limit", "quiet")


def sample(flags: argparse.Namespace) -> None:
    """Check all that can be checked, plan, and write the fields and the picture."""
    ranks = Ranks()
    flags.quiet = flags.quiet or ranks.rank > 0
    sharded = flags.out is not None and _is_directory(flags.out)
    if not sharded and (ranks.size > 1 or flags.shard_size):
        cause = "--shard-size" if flags.shard_size else f"a run on {ranks.size} ranks"
        raise ValueError(f"{cause} needs a directory as --out")
    run = _Run(flags)
    if flags.plot is not None and ranks.rank == 0:
        _picture.require_drawable(flags.plot, len(flags.grid))
    with work.quiet() if flags.quiet else contextlib.nullcontext(), ranks.joined():
        if sharded:
            run.into_shards(Path(flags.out), ranks)
        else:
            run.into_file(flags.out)


def _is_directory(out: str) -> bool:
    suffix = Path(out).suffix
    if suffix == ".npy" and not out.endswith(("/", os.sep)):
        return False
    if not out or (suffix and not out.endswith(("/", os.sep)) and not Path(out).is_dir()):
        raise ValueError(f"--out must be a .npy file, or a directory (end it with /); got {out!r}")
    return True


class _Run:
    items: Items

    def __init__(self, flags: argparse.Namespace) -> None:
        self.flags, self.grid = flags, make_grid(flags, find_device(flags.device))
        require_room(self.grid, flags.memory_limit * 2**30)
        self.field_bytes = math.prod(flags.grid) * self.grid.dtype.itemsize
        self.shard_size = flags.shard_size or default_shard_size(flags.paths, self.field_bytes)
        self.picture: bytes | None = None

    def into_file(self, out: str | None) -> None:
        paths = self.flags.paths
        if out is not None:
            self._require_space(require_writable(out).parent, paths)
        self._start(make_field(self.flags, self.grid), with_picture=True)
        if out is not None:
            with self._progress(paths) as progress:
                # Batches end where shards would, so that both ways round alike.
                self._write(Path(out), split(range(paths), self.shard_size), progress)
            self._say(f"wrote {out}: shape {(paths, *self.grid.shape)}, {self.flags.dtype}")
        self._write_picture()

    def into_shards(self, folder: Path, ranks: Ranks) -> None:
        settings = {name: value for name, value in vars(self.flags).items() if name not in _INCIDENTAL}
        shards = Shards(folder, {**settings, "shard_size": self.shard_size, "device": self.grid.device.type})
        found = ranks.gather(shards.contents)
        finished = {start for starts, _ in found for start in starts}
        share = (self.flags.paths - len(finished) * self.shard_size) // ranks.size
        ranks.gather(lambda: self._require_space(folder, share))
        pending = [span for span in shards.spans if span.start not in finished]
        own = pending[ranks.rank :: ranks.size]
        # One plan serves all ranks and all later runs: on another machine, rounding could choose other pivots.
        saved = next((field for _, field in found if field), None)
        saved = saved or ranks.gather(lambda: b"" if ranks.rank else self._saved_field())[0]
        ranks.gather(lambda: None if ranks.rank else shards.begin(saved))
        # Nodes that do not share rank 0's disk find nothing there yet.
        ranks.gather(lambda: shards.begin(saved))
        field = load(io.BytesIO(saved), device=self.grid.device)
        field.memory_limit = self.flags.memory_limit * 2**30
        self._start(field, with_picture=ranks.rank == 0)
        if finished:
            self._say(f"resuming: {len(finished)} of {len(shards.spans)} shards are finished")

        def fill() -> None:
            label = f"rank 0 of {ranks.size}" if ranks.size > 1 else None
            with self._progress(sum(map(len, own)), label) as bar:
                for span in own:
                    self._write(shards.file(span), [span], bar)

        ranks.gather(fill)
        self._say(f"wrote {len(pending)} shards to {folder}: together {(self.flags.paths, *self.grid.shape)}")
        self._write_picture()

    def _saved_field(self) -> bytes:
        stream = io.BytesIO()
        save(make_field(self.flags, self.grid), stream)
        return stream.getvalue()

    def _start(self, field: RandomField, with_picture: bool) -> None:
        self._say(str(field.report))
        field.progress = False
        self.items = Items(field, self.flags.seed)
        if self.flags.plot is not None and with_picture:
            shown = range(min(self.flags.paths, _picture.SHOWN[self.grid.own_dim]))
            self.picture = _picture.draw(self._values(shown), self.grid.to(device="cpu"), self.flags.plot)

    def _values(self, indices: range) -> Tensor:
        values = self.items.values(indices)
        if self.flags.transform:
            values = TRANSFORMS[self.flags.transform](values)
        if (self.flags.transform or self.flags.mean) and not values.isfinite().all():
            raise ValueError(f"the fields overflow {self.flags.dtype}; lower --mean or --variance")
        return values.cpu()

    def _write(self, file: Path, spans: list[range], progress: tqdm) -> None:
        shape = (sum(map(len, spans)), *self.grid.shape)
        header = {"descr": np.dtype(self.flags.dtype).str, "fortran_order": False, "shape": shape}
        with atomic_write(file) as stream:
            np.lib.format.write_array_header_1_0(stream, header)
            for span in spans:
                for batch in split(span, self.items.batch_size):
                    stream.write(self._values(batch).numpy().data)
                    progress.update(len(batch))

    def _write_picture(self) -> None:
        if self.picture is not None:
            with atomic_write(self.flags.plot) as stream:
                stream.write(self.picture)
            self._say(f"wrote {self.flags.plot}")

    def _require_space(self, folder: Path, count: int) -> None:
        existing = nearest_existing(folder)
        needed, free = count * self.field_bytes, shutil.disk_usage(existing).free
        if needed > free:
            raise OSError(
                f"--out needs {needed / 2**30:.3g} GiB for {count} fields, but {existing} has "
                f"{free / 2**30:.3g} GiB free; lower --paths"
            )

    def _progress(self, total: int, label: str | None = None) -> tqdm:
        return tqdm(total=total, desc=label, unit="field", disable=self.flags.quiet or not total)

    def _say(self, text: str) -> None:
        if not self.flags.quiet:
            print(text, flush=True)
