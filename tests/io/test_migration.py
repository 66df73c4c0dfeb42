"""The classes of version 1 can be moved, renamed and merged."""

import copy
import importlib
import io
import pickle
import sys

import gpytorch
import pytest
import torch

import torchrf as rf
from tests.io import released
from tests.io.trees import load, objects, record_of, saved, written
from torchrf.io import serve_released_names
from torchrf.io.schema import BY_NAME
from torchrf.io.upgrades import UPGRADES, make


def read_back(how):
    if how == "file":
        return rf.load(released.stream("method/fft", "saved.pt"))["paths"]
    return torch.load(released.stream("method/fft", "pickled.pt"), weights_only=False)


def as_box(fields):
    del fields["shape"], fields["periodic"]
    return "domain/box"


@pytest.mark.parametrize("how", ["file", "pickle"])
@pytest.mark.parametrize("gone", [None, "class", "module"])
@pytest.mark.parametrize("upgrade", [as_box, lambda fields: make(as_box(fields), fields)])
def test_a_class_that_is_merged_into_another(how, gone, upgrade, monkeypatch):
    grid = read_back(how).domain
    module = importlib.import_module("torchrf.domains.finite")
    monkeypatch.setitem(UPGRADES, "domain/grid", upgrade)
    if gone:
        monkeypatch.delitem(BY_NAME, "domain/grid")
        monkeypatch.delitem(vars(module), "Grid", raising=False)
        monkeypatch.setitem(vars(module), "__getattr__", vars(module).get("__getattr__"))
        serve_released_names()
    if gone == "module":
        monkeypatch.delitem(sys.modules, module.__name__)
        monkeypatch.setattr(rf.domains, "__path__", [])
        monkeypatch.setattr(rf.domains, "finite", module)
    box = read_back(how).domain
    assert type(grid) is rf.Grid and type(box) is rf.Box
    assert box.bounds == grid.bounds and "periodic" not in vars(box)


def test_a_pickle_of_a_module_that_is_gone():
    getter = pickle.loads(b"ctorchrf._savable\nGetter\n)\x81}Vname\nVlengthscale\nsb.")
    assert getter(rf.MaternKernel(lengthscale=0.25)).item() == pytest.approx(0.25)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchrf._never_there")


def test_a_field_that_older_files_lack_gets_its_default():
    record = record_of(saved(rf.load(released.stream("posterior_field/newton", "saved.pt"))["paths"]))
    for node in objects(record):
        if node["class"] == "conditioning/dense_system":
            del node["value"]["condition"]
    again = objects(record_of(saved(load(written(record)))))
    assert {n["value"]["condition"] for n in again if n["class"] == "conditioning/dense_system"} == {
        torch.inf
    }


class Square(rf.Box):
    def __init__(self, side):
        super().__init__([0, 0], [side, side])
        self._side = side


class Stateful(Square):
    def __getstate__(self):
        return [self._side]

    def __setstate__(self, state):
        self.__init__(*state)


@pytest.mark.parametrize("kind", [Square, Stateful])
def test_a_users_subclass_keeps_its_class_and_attributes(kind):
    item, external = kind(2.0), {"square": kind}
    stored = rf.load(io.BytesIO(saved(item, external=external)), external=external)
    for same in stored, pickle.loads(pickle.dumps(item)), copy.deepcopy(item), copy.copy(item):
        assert type(same) is kind and vars(same) == vars(item)


def test_our_matern_kernel_and_gpytorchs_are_one_kind_in_a_state_dict():
    ours, theirs, other = (
        rf.RandomField(kernel, rf.Grid(9))
        for kernel in (rf.MaternKernel(2.5), gpytorch.kernels.MaternKernel(2.5), gpytorch.kernels.RBFKernel())
    )
    theirs.set_extra_state(ours.get_extra_state())
    assert theirs.num_coefficients == ours.num_coefficients
    with pytest.raises(ValueError, match="kernel is matern, not rbf"):
        other.set_extra_state(ours.get_extra_state())
