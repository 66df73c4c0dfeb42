import os
import pickle

import gpytorch
import pytest
import torch

import torchrf as rf
from torchrf.io import files


@pytest.fixture
def file(tmp_path):
    rf.save(rf.RandomField(rf.MaternKernel(), rf.Grid(9)).sample((500,)), tmp_path / "path.pt")
    return tmp_path / "path.pt"


@pytest.fixture(params=["nameless", "named"])
def drafts(request, monkeypatch):
    if request.param == "named":
        monkeypatch.setattr(files, "_open_nameless", lambda folder: None)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(file, share):
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(ValueError, match=r"path\.pt: it is truncated"):
        rf.load(file)


def test_a_flipped_bit_in_the_coefficients(file):
    content = bytearray(file.read_bytes())
    content[content.index(rf.load(file).coefficients[250].cpu().numpy().tobytes())] ^= 1
    file.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        rf.load(file)


def test_a_newer_version(file):
    torch.save({**torch.load(file), "version": 3}, file)
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        rf.load(file)


@pytest.mark.parametrize("content", [{"weight": torch.ones(2)}, torch.nn.Linear(1, 1)])
def test_a_file_of_torch_save(file, content):
    torch.save(content, file)
    with pytest.raises(ValueError, match=r"not written by torchrf\.save"):
        rf.load(file)


@pytest.mark.parametrize(
    "name", ["fractions:Fraction", "torchrf.saving:save", "torchrf.saving:Mapping", "torchrf.nothing:Path"]
)
def test_only_listed_classes_are_loaded(file, name):
    record = torch.load(file)
    record["root"]["class"] = name
    torch.save(record, file)
    with pytest.raises(ValueError, match=name):
        rf.load(file)


def test_a_missing_file_and_a_missing_name(tmp_path):
    with pytest.raises(FileNotFoundError):
        rf.load(tmp_path / "none.pt")
    rf.save([len], tmp_path / "named.pt", external={"length": len})
    with pytest.raises(ValueError, match="'length'"):
        rf.load(tmp_path / "named.pt")


def test_code_that_would_be_lost_is_refused(file):
    before = file.read_bytes()
    hooked, logged = rf.MaternKernel(), rf.MaternKernel()
    hooked.register_forward_hook(lambda *_: None)
    logged.register_prior(
        "lengthscale_prior", gpytorch.priors.NormalPrior(0.0, 1.0), lambda k: k.lengthscale.log()
    )
    for kernel, place in (hooked, "_forward_hooks"), (logged, "lengthscale_prior"):
        with pytest.raises(TypeError, match=place):
            rf.save(kernel, file)
    assert file.read_bytes() == before


def test_a_failed_write_keeps_the_older_file(file, drafts, monkeypatch):
    def fail(_, stream):
        stream.write(b"half")
        raise pickle.PicklingError

    before = file.read_bytes()
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(pickle.PicklingError):
        rf.save([1], file)
    assert file.read_bytes() == before
    assert os.listdir(file.parent) == [file.name]


def test_links_and_permissions_are_kept(file, drafts):
    link = file.with_name("link.pt")
    link.symlink_to(file)
    file.chmod(0o600)
    rf.save([1], link)
    assert link.is_symlink() and rf.load(file) == [1]
    assert file.stat().st_mode & 0o777 == 0o600


def test_only_abandoned_drafts_are_removed(file, monkeypatch):
    monkeypatch.setattr(files, "_open_nameless", lambda folder: None)
    file.with_name(".path.pt.0123abcd.partial").write_bytes(b"half")
    with files.atomic_write(file) as stream:
        rf.save([1], file)
        stream.write(b"last")
    assert os.listdir(file.parent) == [file.name]
    assert file.read_bytes() == b"last"


@pytest.mark.parametrize(("module", "step"), [(files, "_lock"), (os, "replace")])
def test_another_writer_may_begin_at_any_moment(file, monkeypatch, module, step):
    original = getattr(module, step)

    def overtaken(*arguments, **options):
        monkeypatch.setattr(module, step, original)
        rf.save([1], file)
        return original(*arguments, **options)

    monkeypatch.setattr(files, "_open_nameless", lambda folder: None)
    monkeypatch.setattr(module, step, overtaken)
    rf.save([2], file)
    assert os.listdir(file.parent) == [file.name] and rf.load(file) == [2]
