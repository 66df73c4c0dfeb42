"""A file of either version that asks for too much, or for what is not registered, gets a quick ValueError."""

import contextlib
import copy
import io
import pickle
import random
import signal
import struct
import sys
import warnings
import zipfile

import numpy as np
import pytest
import torch

from tests.io.trees import file_of, load, objects, places, record_of, saved, written

pytestmark = pytest.mark.usefixtures("capped")
versions = pytest.mark.parametrize("version", [1, 2])


class Overrun(BaseException):
    """Not an Exception, which the loader would turn into a ValueError."""


@pytest.fixture
def capped():
    """Stop a test that takes a minute of processor time, or 2 GB more memory."""
    if sys.platform != "linux" or torch.empty(0).device.type != "cpu":
        pytest.skip("the caps need Linux, and files of the CPU")
    import resource

    def stop(*_):
        raise Overrun

    before, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, stop)
    with open("/proc/self/statm") as statistics:
        used = int(statistics.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, before[1]))
    signal.setitimer(signal.ITIMER_PROF, 60)
    yield
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, handler)
    resource.setrlimit(resource.RLIMIT_AS, before)


def node(kind, value, **more):
    return {"kind": kind, "value": value, **more}


def file_with(root, version=2):
    return written({"format": "torchrf", "version": version, "root": root})


def refused(content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def repacked(content, change, compression=zipfile.ZIP_STORED):
    """The archive with `change(name, data)` in place of each entry, and with right checksums."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return stream.getvalue()


def with_pickle(content, change):
    return repacked(content, lambda name, data: change(data) if name.endswith("data.pkl") else data)


@versions
@pytest.mark.parametrize(
    "name",
    [
        "torchrf.cli._shards:Shards",
        "torchrf._upkeep:_Checked",
        "torch.nn.modules.module:_WrappedHook",
        "torch.nn.Parameter",
        "subprocess.Popen",
        "kernel/none",
    ],
)
def test_a_class_that_is_not_registered(version, name):
    for kind in "object", "class":
        refused(file_with(node(kind, {}, id=0, **{"class": name}), version), f"names the class {name}")


@versions
@pytest.mark.parametrize("name", ["__class__", "forward", "batch_shape"])
def test_a_prior_on_something_that_is_no_parameter(version, name):
    record = record_of(file_of("route/newton-prior", version))
    getter = next(item for item in objects(record) if item["class"].endswith(("Getter", "prior/get")))
    getter["value"] = dict.fromkeys(getter["value"], name)
    refused(written(record), "no parameter")
    refused(file_with(getter, version), "outside a prior")


@versions
@pytest.mark.parametrize("name", ["forward", "to", "__class__", "_compiled_call_impl", "_backward_hooks"])
def test_an_attribute_that_would_hide_a_method(version, name):
    content = file_of("method/fft", version)
    for ending in "Grid domain/grid", "Path field/path", "Softplus Softplus":
        record = record_of(content)
        found = next(item for item in objects(record) if item["class"].endswith(tuple(ending.split())))
        found.setdefault("value" if version == 1 else "attributes", {})[name] = node("function", "torch.exp")
        refused(written(record), "no field")


@versions
def test_a_field_that_is_unknown_missing_or_of_another_kind(version):
    content = file_of("method/fft", version)
    for change, message in [
        (lambda fields: fields.update(colour=1), "no field"),
        (lambda fields: fields.pop("periodic"), "lacks its field 'periodic'"),
        (lambda fields: fields.update(periodic="yes"), "holds numbers, not this str"),
        (lambda fields: fields.update(periodic=None), "holds numbers, not this NoneType"),
    ]:
        record = record_of(content)
        change(next(item for item in objects(record) if item["class"].lower().endswith("grid"))["value"])
        refused(written(record), message)


def doubling(levels):
    root = node("list", [], id=0)
    for level in range(levels):
        root = node("list", [root, node("again", level)], id=level + 1)
    return root


def chain(links):
    """Flat in the file, but deep once it is built."""
    return node("list", [node("list", [node("again", k - 1)] if k else [], id=k) for k in range(links)])


def nested(levels):
    root = None
    for _ in range(levels):
        root = node("tuple", [root])
    return root


def looped():
    root = node("tuple", [])
    root["value"].append(root)
    return root


def tensor(value):
    return node("Tensor", value, id=0, device="cpu")


ROOTS = {
    "range": (lambda: node("range", [0, 10**12, 1]), "range"),
    "range past any length": (lambda: node("range", [10**40, 0, -1]), "range"),
    "many ranges": (lambda: node("list", [node("range", [0, 10**6, 1]) for _ in range(99)]), "too often"),
    "range for a list": (lambda: node("tuple", node("range", [0, 9, 1])), "damaged"),
    "cycle": (lambda: node("list", [node("again", 0)], id=0), "cycle"),
    "cycle in the pickle": (looped, "cycle"),
    "nesting": (lambda: nested(205), "nested"),
    "chain": (lambda: chain(300), "nested"),
    "doubling": (lambda: doubling(60), "too often"),
    "doubling array": (lambda: node("object array", doubling(20)), "too large"),
    "expanded": (lambda: tensor(torch.zeros(1).expand(10**6, 10**6)), "far larger"),
    "empty but long": (lambda: tensor(torch.zeros(10**12, 0)), "far larger"),
    "bytes": (lambda: bytearray(3), "not written by"),
}


@versions
@pytest.mark.parametrize("name", ROOTS)
def test_a_small_file_that_asks_for_much(version, name):
    make, message = ROOTS[name]
    refused(file_with(make(), version), message)


@versions
@pytest.mark.parametrize("size", [70_001, 2**31 - 1])
def test_a_view_past_its_storage(version, size):
    old, new = (pickle.BININT + struct.pack("<i", n) + pickle.TUPLE1 for n in (70_000, size))
    content = file_with(tensor(torch.zeros(70_000)), version)
    refused(with_pickle(content, lambda data: data.replace(old, new)), "past its storage")


@pytest.mark.parametrize(
    "program",
    [
        b"\x80\x02})" + pickle.TUPLE1 * 10**6 + b"Ns.",
        b"\x80\x02N" + pickle.LONG_BINPUT + b"\xff\xff\xff\x7f.",
    ],
    ids=["deep key", "long table"],
)
def test_a_pickle_that_would_exhaust_the_unpickler(program):
    refused(with_pickle(saved(1), lambda _: program), "nested|damaged")


def test_a_compressed_archive_is_read_unless_it_is_a_bomb():
    values = torch.randn(1000)
    assert torch.equal(load(repacked(saved(values), lambda _, data: data, zipfile.ZIP_DEFLATED)), values)
    refused(repacked(saved(torch.zeros(10**6)), lambda _, data: data, zipfile.ZIP_DEFLATED), "unpacks")


def test_what_could_not_be_loaded_is_not_saved():
    loop, deep = [], []
    loop.append(loop)
    for _ in range(300):
        deep = [deep]
    for item, message in (loop, "holds itself"), (deep, "nested"), (range(10**9), "range"):
        with pytest.raises(TypeError, match=message):
            saved(item)


def test_unusual_but_honest_values_pass():
    values = torch.randn(3, 4)
    tensors = [
        values.T,
        values[:1].expand(50, 4),
        values[:0],
        values.bfloat16(),
        values > 0,
        (1j * values).conj(),
        torch.arange(3).to(torch.uint16),
        values.to_sparse(),
    ]
    torch.testing.assert_close(load(saved(tensors)), tensors, rtol=0, atol=0)
    assert load(saved(np.array(["a", "b"], dtype=object))).tolist() == ["a", "b"]
    shared = load(saved([list(range(100))] * 5000))
    assert shared[0] is shared[-1] and len(shared) == 5000


def test_a_file_without_checksums():
    torch.serialization.set_crc32_options(False)
    try:
        content = saved(torch.ones(3))
    finally:
        torch.serialization.set_crc32_options(True)
    assert load(content).tolist() == [1, 1, 1]


def mutate_tree(content, record, rng):
    record = copy.deepcopy(record)
    spots = list(places(record["root"]))
    for holder, key in rng.sample(spots, rng.choice([1, 1, 3])):
        other, other_key = rng.choice(spots)
        with contextlib.suppress(LookupError):
            match rng.randrange(5):
                case 0:
                    del holder[key]
                case 1:
                    holder[key] = copy.deepcopy(other[other_key])
                case 2:
                    holder[key] = node("again", rng.randrange(50))
                case 3:
                    holder[key] = rng.choice([None, -1, 2**62, 10**30, float("nan"), "", "cuda", [], {}])
                case 4:
                    holder[key] = (
                        rng.choice(list(ROOTS.values()))[0]() if rng.random() < 0.3 else torch.ones(2)
                    )
    return written(record)


def mutate_bytes(data, _, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 4])):
        # The ends hold the archive's headers.
        place = rng.choice([rng.randrange(len(data)), -rng.randrange(1, 400), rng.randrange(100)])
        data[place] = rng.choice([0, 255, rng.randrange(256), data[place] ^ 1])
    return bytes(data)


def mutate_pickle(content, _, rng):
    return with_pickle(content, lambda data: mutate_bytes(data, None, rng))


@versions
@pytest.mark.parametrize("mutate", [mutate_tree, mutate_pickle, mutate_bytes])
@pytest.mark.parametrize("rounds", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_a_mutated_file_loads_or_is_refused(version, mutate, rounds):
    rng, refusals = random.Random(version), 0
    for case in "route/newton-prior", "posterior/dense", "law/lognormal":
        content = file_of(case, version)
        record = record_of(content)
        for _ in range(rounds):
            mutated = mutate(content, record, rng)
            try:
                with warnings.catch_warnings(action="ignore"):
                    load(mutated)
            except ValueError:
                refusals += 1
    assert refusals > rounds
