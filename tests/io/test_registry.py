import dis
import functools
import importlib
import inspect
import io
import itertools
import pickle
import pickletools
import re
import zipfile

import botorch.models.kernels.categorical
import gpytorch
import pyro
import pytest
import torch

import torchrf as rf
from tests.io import released
from tests.io.released.own_code import EXTERNAL
from tests.io.schemas import PINNED, all_schemas, table
from tests.io.trees import file_of, load, objects, places, record_of, saved
from torchrf.io import released_classes, stored, stored_name
from torchrf.io.migration import TRANSIENT
from torchrf.io.objects import find_class
from torchrf.io.upgrades import UPGRADES


def test_the_names_and_fields_are_those_pinned():
    changed = sorted(set(table()) ^ set(PINNED.read_text().splitlines()))
    assert not changed, "this changes the file format; if that is meant, run python -m tests.io.schemas"


@functools.cache
def set_on_self(kind):
    """Read from the bytecode, which is much quicker than finding each class's source."""
    methods = [inspect.unwrap(value) for value in vars(kind).values() if inspect.isfunction(value)]
    return {
        step.argval
        for method in methods
        for before, step in itertools.pairwise(dis.get_instructions(method))
        if step.opname == "STORE_ATTR" and "self" in (before.argval, *tuple_of(before.argval)[-1:])
    }


def tuple_of(value):
    return value if isinstance(value, tuple) else ()


def assigned_attributes(kind):
    """What the methods of a class of ours set on `self`, and the fields of a dataclass or named tuple."""
    names = {*getattr(kind, "__dataclass_fields__", ()), *getattr(kind, "_fields", ())}
    for base in kind.__mro__:
        if base.__module__.startswith("torchrf."):
            names |= set_on_self(base)
    return {name for name in names if not isinstance(getattr(kind, name, None), property)}


def test_every_attribute_is_in_its_schema():
    lacking = {
        name: assigned_attributes(schema.kind) - {*schema.names, *schema.caches}
        for name, schema in all_schemas().items()
    }
    assert not {name: left for name, left in lacking.items() if left}, "list these in the class's @stored"


def test_names_are_in_the_standard_terms():
    for name, schema in all_schemas().items():
        assert re.fullmatch("[a-z]+/[a-z][a-z0-9_]*", name)
        words = set(re.split("[/_ ]", " ".join([name, *schema.fields])))
        assert not words & {"", "waves", "bells", "skeleton", "survey", "spots", "witnesses", "patches"}, name


def test_a_name_is_given_once():
    with pytest.raises(ValueError, match="taken by MaternKernel"):
        stored("kernel/matern")(type("Other", (), {}))


def test_every_class_of_version_1_has_a_successor():
    schemas = all_schemas()
    for path, old in released_classes().items():
        module, _, name = path.partition(":")
        assert isinstance(getattr(importlib.import_module(module), name), type), "pickle would not find it"
        if old.name != TRANSIENT and old.name not in UPGRADES:
            assert old.name in schemas, f"{old.name} is gone, and needs an upgrade"
            dropped = set(old.fields.values()) - {None, *schemas[old.name].fields}
            assert not dropped, f"{old.name} lost fields, and needs an upgrade"


def test_an_attribute_outside_the_schema_is_refused_by_name():
    grid, kernel = rf.Grid(3), rf.MaternKernel()
    grid.colour = kernel._colour = "red"
    for item, name in (grid, "domain/grid"), (kernel, "kernel/matern"):
        with pytest.raises(TypeError, match=f"schema of {name} has no field for the attribute '_?colour'"):
            saved(item)


def test_a_note_on_a_module_is_kept():
    kernel = rf.MaternKernel()
    kernel.units = "km"
    assert load(saved(kernel)).units == "km"


@pytest.mark.parametrize("family", ["method", "posterior_field/newton", "application", "data", "part", "law"])
def test_a_file_holds_no_module_class_or_private_name(family):
    schemas = all_schemas()
    classes = {schema.kind.__name__ for schema in schemas.values()}
    cases = [case for case in released.having("saved.pt") if case.startswith(family)]
    assert cases
    for case in cases:
        record = record_of(file_of(case, 2))
        for holder, key in places(record):
            for text in (text for text in (key, holder[key]) if isinstance(text, str)):
                assert not text.startswith("_") and "torchrf." not in text, case
        for node in objects(record):
            assert node["class"] not in classes and ":" not in node["class"]
            if node["class"] in schemas:
                assert node.get("attributes", {}).keys() <= {"ard_num_dims", "distance_module", "eps"}


def test_a_state_dict_holds_no_module_class_or_private_name():
    field = rf.RandomField(rf.scaled(gpytorch.kernels.PolynomialKernel(2), 2.0), rf.Grid(9))
    record = record_of(field.state_dict()["_extra_state"].cpu().numpy().tobytes())
    texts = [text for holder, key in places(record) for text in (key, holder[key]) if isinstance(text, str)]
    assert "field/plan" in texts
    assert not [text for text in texts if re.search(r"^_|\._|torchrf\.|^Grid$", text)]


@pytest.mark.parametrize("case", ["method/fft", "method/lanczos", "posterior_field/newton"])
def test_a_pickle_names_one_module_of_ours(case):
    stream = io.BytesIO()
    torch.save(rf.load(released.stream(case, "saved.pt"), external=EXTERNAL), stream)
    with zipfile.ZipFile(stream) as archive:
        program = archive.read("archive/data.pkl")
    named = {name.split()[0] for op, name, _ in pickletools.genops(program) if op.name == "GLOBAL"}
    assert {name for name in named if name.startswith("torchrf")} == {"torchrf.io.pickling"}
    # As for any module, torch refuses it unless told to trust the file.
    with pytest.raises(pickle.UnpicklingError, match="weights_only"):
        torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (gpytorch.kernels.MaternKernel, "gpytorch.kernels.MaternKernel"),
        (gpytorch.kernels.keops.MaternKernel, "gpytorch.kernels.keops.MaternKernel"),
        (botorch.models.kernels.categorical.CategoricalKernel, "botorch.models.kernels.CategoricalKernel"),
        (torch.nn.Linear, "torch.nn.Linear"),
        (torch.distributions.ExpTransform, "torch.distributions.ExpTransform"),
        (type(torch.distributions.constraints.real), "torch.distributions.constraints.Real"),
        (pyro.distributions.Normal, "pyro.distributions.Normal"),
        (pyro.distributions.Stable, "pyro.distributions.Stable"),
    ],
)
def test_foreign_classes_go_by_their_public_names(kind, name):
    assert stored_name(kind) == name and find_class(name) is kind
