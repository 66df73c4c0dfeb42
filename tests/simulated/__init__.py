"""A simulated accelerator, `"sim"`: its tensors hold data and run the CPU's kernels, but it refuses what a GPU does.

That is mixed devices, a generator of another device and `.numpy()`; under Apple's rules, float64 too. It has no
sparse tensors or convolutions, and says nothing of speed, streams, memory or cuFFT.

    with simulator().running(APPLE) as sim:
        x = torch.ones(3, device=sim.device)
        with sim.counting() as counts:
            x + x
    assert counts.operations == 1

A test takes the fixture `sim` instead. Benchmarks may import this package: it needs torch and g++ alone.
"""

import collections
import contextlib
import ctypes
import fcntl
import functools
import hashlib
import re
import subprocess
import types
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
import torchgen

SOURCE = Path(__file__).with_name("device.cpp")
CACHE = Path(__file__).parents[2] / "build" / "simulated"


class Rules(NamedTuple):
    """What the device refuses and rounds.

    Attributes:
        float64: Whether it has float64. If not, not even a copy to the host may widen.
        tf32: When float32 products round their inputs to 10 bits: "never", "always", or by torch's "setting".
    """

    float64: bool
    tf32: str


CUDA, APPLE = Rules(float64=True, tf32="setting"), Rules(float64=False, tf32="never")
RULES = {"cuda": CUDA, "apple": APPLE, "tf32": Rules(float64=True, tf32="always")}


class Counts(collections.Counter):
    """Operations by name. `#h2d`, `#d2h`, `#f64` and `#mask` count copies, float64 work and boolean indexing."""

    @property
    def names(self) -> list[str]:
        return [name for name in self if not name.startswith("#")]

    @property
    def operations(self) -> int:
        """All that reached the device, apart from allocations, views and copies to or from the host."""
        return sum(self[name] for name in self.names)

    @property
    def copies(self) -> int:
        """To and from the host."""
        return self["#h2d"] + self["#d2h"]

    @property
    def waits(self) -> int:
        """How often the host needed a result."""
        reads = "#d2h", "#mask", "_local_scalar_dense", "equal", "nonzero", "masked_select"
        return sum(self[name] for name in reads)


class Simulator:
    """The device, of which a process has one: call `simulator()`."""

    device: torch.device

    def __init__(self) -> None:
        self._library = ctypes.CDLL(str(build()))
        self._library.sim_counts.restype = ctypes.c_char_p
        self._library.sim_init()
        torch.utils.rename_privateuse1_backend("sim")
        torch._register_device_module("sim", self._module())
        self.device = torch.device("sim", 0)
        for name, entry in _native_functions().items():
            # These take a 0-dim CPU tensor on CUDA; torch's own meta functions have checked them already.
            if re.search("NoCheck|TensorIterator|pointwise", entry):
                self._library.sim_lenient(name.split(".")[0].encode())
        direct = "_local_scalar_dense _embedding_bag _embedding_bag_forward_only _fft_c2c _fft_r2c _fft_c2r"
        for name in direct.split():
            self._library.sim_direct(name.encode())
        self._autocast = _register_autocast()
        self._set(CUDA, counting=False)

    @contextlib.contextmanager
    def running(self, rules: Rules) -> Iterator["Simulator"]:
        """A block under these rules."""
        before = self.rules
        self._set(rules, self._counting)
        try:
            # Autograd starts its threads at the first backward pass, perhaps before the device was there.
            with torch.autograd.set_multithreading_enabled(False):
                yield self
        finally:
            self._set(before, self._counting)

    @contextlib.contextmanager
    def counting(self) -> Iterator[Counts]:
        """What reaches the device in a block. The counts are filled in at its end."""
        counts = Counts()
        self._library.sim_counts()
        self._set(self.rules, counting=True)
        try:
            yield counts
        finally:
            self._set(self.rules, counting=False)
            lines = self._library.sim_counts().decode().splitlines()
            counts.update({name: int(count) for name, count in (line.split("=") for line in lines)})

    def _set(self, rules: Rules, counting: bool) -> None:
        self.rules, self._counting = rules, counting
        tf32 = ("never", "always", "setting").index(rules.tf32)
        self._library.sim_flags(0 if rules.float64 else 2, tf32, int(counting))

    def _module(self) -> types.ModuleType:
        """`torch.sim`, with as much of `torch.cuda` as torch itself asks for."""

        def get_rng_state(device=None):
            state = torch.Generator("cpu").get_state()
            self._library.sim_get(ctypes.c_void_p(state.data_ptr()))
            return state

        module = types.ModuleType("sim")
        vars(module).update(
            is_available=lambda: True,
            is_initialized=lambda: True,
            current_device=lambda: 0,
            device_count=lambda: 1,
            _is_in_bad_fork=lambda: False,
            synchronize=lambda *device: None,
            device=lambda *device: contextlib.nullcontext(),
            get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
            manual_seed_all=lambda seed: self._library.sim_seed(ctypes.c_uint64(seed)),
            get_rng_state=get_rng_state,
            set_rng_state=lambda state, device=None: self._library.sim_put(ctypes.c_void_p(state.data_ptr())),
        )
        return module


simulator = functools.cache(Simulator)


def build() -> Path:
    """The compiled device, made once for each source and each torch."""
    key = hashlib.sha256(SOURCE.read_bytes() + f"{torch.__version__} {torch.__file__}".encode())
    library, home = CACHE / f"{key.hexdigest()[:16]}.so", Path(torch.__file__).parent
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            partial = library.with_suffix(".part")
            flags = ["-std=c++20", "-shared", "-fPIC", f"-I{home}/include", f"-L{home}/lib"]
            flags += [f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"]
            flags += ["-lc10", "-ltorch_cpu", f"-Wl,-rpath,{home}/lib"]
            subprocess.run(["g++", SOURCE, "-o", partial, *flags], check=True)
            partial.rename(library)
    return library


def has_kernel(name: str, backend: str) -> bool:
    """Whether torch lists a kernel of an operation for "CUDA" or "MPS"."""
    entry = _native_functions().get(name, "")
    listed = re.search(rf"(?m)^    [\w, ]*\b{backend}\b[\w, ]*:", entry)
    return bool(listed) or ("ufunc_inner_loop" in entry and backend == "CUDA")


@functools.cache
def _native_functions() -> dict[str, str]:
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry.split("(")[0]: re.sub(r"(?m)^\s*#.*$", "", entry) for entry in text.split("\n- func: ")[1:]}


def _register_autocast() -> list[torch.library.Library]:
    """Under autocast, products narrow their float32 inputs as CUDA's do, and all else passes."""
    key = torch._C.DispatchKey.AutocastPrivateUse1

    def narrow(value):
        if isinstance(value, list | tuple):
            return [narrow(item) for item in value]
        eligible = isinstance(value, torch.Tensor) and value.dtype == torch.float32 and not value.is_cpu
        return value.to(torch.get_autocast_dtype("sim")) if eligible else value

    def narrowed(operation, *args, **options):
        with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(key)):
            return operation(*narrow(args), **options)

    others, products = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, key.name)
    for name in ("mm", "bmm", "mv", "addmm", "baddbmm", "addmv", "matmul", "linear", "einsum"):
        products.impl(name, functools.partial(narrowed, getattr(torch.ops.aten, name).default), key.name)
    return [others, products]
