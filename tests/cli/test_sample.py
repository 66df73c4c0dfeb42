import os
import sys

import gpytorch
import numpy as np
import pytest
import torch

import torchrf as rf
from tests._core.test_work import Terminal
from tests.jobs import having, rbf
from torchrf._core import work
from torchrf.cli import main
from torchrf.data.items import Items
from torchrf.kernels import ShiftedLaplacianKernel


@pytest.fixture(autouse=True)
def _in_a_new_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(flags):
    return main(["sample", *flags.split()])


def joined(folder):
    return np.concatenate(
        [np.load(f"{folder}/{name}") for name in sorted(os.listdir(folder)) if ".npy" in name]
    )


def test_the_main_job(capsys):
    flags = "--kernel matern --nu 1.5 --lengthscale 0.1 --grid 256 256 --paths 4 --seed 0"
    assert sample(f"{flags} --out fields.npy --plot fields.png") == 0
    printed = capsys.readouterr()
    field = rf.RandomField(rf.MaternKernel(1.5, 0.1), rf.Grid((256, 256), device="cpu"))
    assert str(field.report) in printed.out and "4/4" in printed.err
    np.testing.assert_allclose(np.load("fields.npy"), rf.FieldDataset(field, 4, 0)[:], atol=1e-5, strict=True)
    assert sorted(os.listdir()) == ["fields.npy", "fields.png"]


@pytest.mark.parametrize(
    ("flags", "kernel", "options"),
    [
        ("--kernel rbf --lengthscale 0.2 0.5", lambda: rbf([0.2, 0.5], ard_num_dims=2), {}),
        (
            "--kernel rq --alpha 3",
            lambda: having(gpytorch.kernels.RQKernel(), lengthscale=0.1, alpha=3.0),
            {},
        ),
        ("--kernel wendland --kappa 2 --mu 5 --lengthscale 0.7", lambda: rf.WendlandKernel(2, 5, 0.7), {}),
        ("--kernel spherical --lengthscale 0.6 --tol 0.01", lambda: rf.SphericalKernel(0.6), {"tol": 0.01}),
        ("--kernel exponential --mean -3", lambda: rf.MaternKernel(0.5, 0.1), {"mean": -3}),
        ("--kernel brownian --variance 4", lambda: rf.scaled(rf.BrownianKernel(), 4), {}),
        (
            "--kernel laplacian --boundary neumann --tau 5 --option modes=9",
            lambda: ShiftedLaplacianKernel(rf.Box([0, 0], [1, 1]), 2, 5, boundary="neumann"),
            {"modes": 9},
        ),
        (
            "--method eigen --coefficients laplace",
            lambda: rf.MaternKernel(2.5, 0.1),
            {"method": "eigen", "coefficients": "laplace"},
        ),
    ],
)
def test_flags_reach_the_field(flags, kernel, options, capsys):
    assert sample(f"{flags} --grid 6 5 --paths 3 --seed 9 --dtype float64 --out f.npy --quiet") == 0
    assert capsys.readouterr() == ("", "") and torch.get_default_dtype() == torch.float32
    torch.set_default_dtype(torch.float64)
    data = rf.FieldDataset(rf.RandomField(kernel(), rf.Grid((6, 5), device="cpu"), **options), 3, 9)
    np.testing.assert_allclose(np.load("f.npy"), data[:], atol=1e-12, strict=True)


def test_flags_reach_the_grid_and_the_transform():
    assert sample("--grid 6 5 --lower -1 --upper 0 0.5 --periodic --transform lognormal --out f.npy") == 0
    field = rf.RandomField(rf.MaternKernel(2.5, 0.1), rf.Grid((6, 5), -1, [0, 0.5], True, device="cpu"))
    np.testing.assert_allclose(np.load("f.npy"), rf.FieldDataset(field, 1)[:].exp(), rtol=1e-5)


@pytest.mark.parametrize(
    ("grid", "name", "start"), [("40", "f.pdf", b"%PDF"), ("6 7 8", "f.png", b"\x89PNG")]
)
def test_pictures(grid, name, start):
    assert sample(f"--grid {grid} --paths 2 --plot {name}") == 0
    with open(name, "rb") as picture:
        assert picture.read(4) == start


def test_no_more_than_a_batch_is_held(monkeypatch):
    sizes, values = [], Items.values
    monkeypatch.setattr(
        Items, "values", lambda items, indices: sizes.append(len(indices)) or values(items, indices)
    )
    assert sample("--grid 4 --paths 20000 --memory-limit 0.0001 --method cholesky --out f.npy") == 0
    assert max(sizes) <= 1024 and np.load("f.npy").shape == (20000, 4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nu 0", "--nu"),
        ("--lengthscale nan", "--lengthscale"),
        ("--lengthscale 1 2 3", "--lengthscale"),
        ("--paths 1.5", "--paths"),
        ("--seed -1", "--seed"),
        ("--kernel banana", "--kernel"),
        ("--kernel rbf --nu 2", "--nu does not apply"),
        ("--kernel wendland --mu 1", "mu"),
        ("--method banana", "--method"),
        ("--option banana=1", "banana"),
        ("--option tol=1", "--option"),
        ("--banana", "--banana"),
        ("--grid 0", "--grid"),
        ("--grid 100000 100000", "--memory-limit"),
        ("--lower 2", "inverted"),
        ("--tol 1e-12", "use --dtype float64"),
        ("--option domain=1", "--option"),
        ("--device banana", "--device"),
        ("--device cuda:99", "--device"),
        ("--out missing/f.npy", "no directory"),
        ("--out f.txt", ".npy"),
        ("--out old.npy/shards", "not a directory"),
        ("--plot missing/f.png", "no directory"),
        ("--plot f.banana", ".png"),
        ("--grid 2 2 2 2 --plot f.png", "1 to 3"),
        ("--shard-size 2", "directory"),
        ("--paths 100000000000000", "free"),
        ("--paths 100000000000000 --out shards", "free"),
    ],
)
def test_a_bad_flag_gets_one_line_and_changes_nothing(flags, message, capsys, tmp_path):
    (tmp_path / "old.npy").write_text("old")
    assert sample(f"--grid 8 8 --out old.npy {flags}") in (1, 2)
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and err.startswith("torchrf: error:") and message in err
    assert os.listdir() == ["old.npy"] and (tmp_path / "old.npy").read_text() == "old"


@pytest.mark.parametrize("flags", ["--mean 1e300", "--variance 1e6 --transform lognormal"])
def test_fields_that_overflow_are_refused(flags, capsys):
    assert sample(f"--grid 8 8 --out f.npy --quiet {flags}") == 2
    assert "overflow float32" in capsys.readouterr().err and not os.listdir()


def test_any_failure_is_one_sentence(monkeypatch, capsys):
    fail_from(monkeypatch, 0, ArithmeticError("It broke.\nTry 1.5 times less."))
    assert sample("--grid 8 --out f.npy --quiet") == 1
    wanted = "torchrf: error: the run failed with ArithmeticError: It broke; try 1.5 times less\n"
    assert capsys.readouterr().err == wanted


def test_without_matplotlib_nothing_is_drawn(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert sample("--grid 8 --out f.npy --plot f.png") == 2
    assert "needs matplotlib" in capsys.readouterr().err and not os.listdir()


def fail_from(monkeypatch, first, error):
    values = Items.values

    def failing(items, indices):
        if indices[0] >= first:
            raise error
        return values(items, indices)

    monkeypatch.setattr(Items, "values", failing)


@pytest.mark.parametrize(("error", "status"), [(OSError("disk full"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_run_keeps_the_older_file(error, status, monkeypatch, tmp_path):
    (tmp_path / "f.npy").write_text("old")
    fail_from(monkeypatch, 5, error)
    assert sample("--grid 8 --paths 10 --out f.npy") == status
    assert os.listdir() == ["f.npy"] and (tmp_path / "f.npy").read_text() == "old"


def test_a_run_resumes_and_repeats_nothing_finished(monkeypatch, tmp_path, capsys):
    flags = "--grid 9 7 --paths 50 --method newton"
    assert sample(f"{flags} --out whole.npy") == 0
    with monkeypatch.context() as patch:
        fail_from(patch, 20, KeyboardInterrupt())
        assert sample(f"{flags} --out run") == 130
    *kept, broken = sorted(tmp_path.glob("run/*.npy"))
    broken.write_bytes(broken.read_bytes()[:-1])
    before = [file.stat().st_ino for file in kept]
    assert sample(f"{flags} --out run") == 0
    assert "resuming: 4 of 13" in capsys.readouterr().out
    assert [file.stat().st_ino for file in kept] == before
    np.testing.assert_array_equal(joined("run"), np.load("whole.npy"))


def test_the_directory_of_another_run_is_refused(capsys):
    assert sample("--grid 8 --paths 3 --out run") == 0
    before = joined("run")
    assert sample("--grid 8 --paths 3 --seed 1 --out run") == 2
    assert "--seed 0, not 1" in capsys.readouterr().err
    os.remove("run/manifest.json")
    assert sample("--grid 8 --paths 3 --out run") == 2
    np.testing.assert_array_equal(joined("run"), before)


@pytest.mark.parametrize("quiet", [False, True])
def test_quiet_shows_no_bar_even_for_slow_planning_on_a_terminal(quiet, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(work, "QUIET_SECONDS", 0)
    assert sample("--grid 9 --method newton --out f.npy" + " --quiet" * quiet) == 0
    assert ("Planning" in sys.stderr.getvalue()) == bool(sys.stderr.getvalue()) == (not quiet)
