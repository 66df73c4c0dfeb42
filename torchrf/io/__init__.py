"""The file format, its registry and its upgrades. `docs/saving.md` describes the format.

A file is read in three steps, each of which refuses what it does not expect: `archive` turns bytes into a tree of
plain data, `decoding` turns the tree's nodes into values, and `objects` builds an instance of a class that is
listed in `schema` (ours) or `foreign` (other packages'). Version 1 passes through `migration` on the way.
"""

from torchrf.io.archive import read
from torchrf.io.decoding import decode, unpack
from torchrf.io.encoding import encode, pack
from torchrf.io.files import atomic_write, require_writable
from torchrf.io.foreign import function_name
from torchrf.io.migration import released_classes
from torchrf.io.objects import NotSavableError, stored_name
from torchrf.io.pickling import serve_released_names
from torchrf.io.priors import Getter, Setter
from torchrf.io.registration import stored
from torchrf.io.schema import defer, schema_of

__all__ = [
    "Getter",
    "NotSavableError",
    "Setter",
    "atomic_write",
    "decode",
    "defer",
    "encode",
    "function_name",
    "pack",
    "read",
    "released_classes",
    "require_writable",
    "schema_of",
    "serve_released_names",
    "stored",
    "stored_name",
    "unpack",
]
