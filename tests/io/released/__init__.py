"""What users made with release 0.1.0. These files stand for theirs: never write them with later code.

`files.tar.xz` has a folder for each case of `cases.py`:

    saved.pt      `rf.save` of {"object": the case}, and of its "paths" if it draws any
    pickled.pt    `torch.save` of those paths
    state.pt      `torch.save` of a field's or a model's `state_dict`
    values.pt     plain tensors: the "inputs" of `readings.py`, and what the object and its paths gave

and one under `shards/` for each run of the command line. `version_1.pt` is a file that holds its own values.
`interface.txt` lists the public names with their signatures, and the flags with their choices.
"""

import functools
import io
import tarfile
from pathlib import Path

import torch

FOLDER = Path(__file__).parent
ARCHIVE = FOLDER / "files.tar.xz"


@functools.cache
def files():
    """The bytes of every file in the archive, by its name."""
    with tarfile.open(ARCHIVE) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def having(file):
    """The cases that have a file of this name."""
    return [name.removesuffix(f"/{file}") for name in files() if name.endswith(f"/{file}")]


def stream(case, file):
    return io.BytesIO(files()[f"{case}/{file}"])


def values(case):
    return torch.load(stream(case, "values.pt"), weights_only=True, map_location=torch.empty(0).device)
