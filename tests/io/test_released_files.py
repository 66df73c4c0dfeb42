"""What users saved with release 0.1.0 opens whole, with the same values."""

import io
import json
import warnings

import numpy as np
import pytest
import torch

import torchrf as rf
from tests.io import released
from tests.io.released.cases import CASES, COMMANDS
from tests.io.released.own_code import EXTERNAL
from tests.io.released.readings import questions, shorten
from torchrf.cli import main

# Of the largest value. Rounding differs between processors, and small solves amplify it.
ROUNDING = {torch.float64: 1e-8, torch.float32: 2e-5}
# These leave the domain or the plan's parameters on purpose, or take a derivative that was not planned.
MAY_WARN = ("outside", "gradient", "average", "params")


def assert_same(found, wanted, where):
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys(), where
        for key in wanted:
            assert_same(found[key], wanted[key], f"{where}, {key}")
    elif isinstance(wanted, list | tuple):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair, where)
    elif isinstance(wanted, torch.Tensor) and wanted.is_floating_point():
        atol = ROUNDING[wanted.dtype] * float(wanted.nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(found, wanted, rtol=0, atol=atol, msg=lambda text: f"{where}: {text}")
    elif isinstance(wanted, torch.Tensor):
        assert torch.equal(found, wanted), where
    else:
        assert found == wanted, where


def assert_reads(item, inputs, wanted, only=None):
    asked = questions(item, inputs)
    names = [name for name in wanted if only is None or name in only] or list(wanted)
    assert names
    for name in names:
        with torch.no_grad(), warnings.catch_warnings():
            if name in MAY_WARN:
                warnings.simplefilter("ignore", rf.AccuracyWarning)
            found, stored = asked[name](), wanted[name]
        if name == "covariance" and isinstance(item, rf.RandomField) and "Monte Carlo" in item.report.reason:
            # That estimate is made from float32 random numbers, whose last bits depend on the processor.
            found, stored = found.float(), stored.float()
        assert_same(found, stored, name)


def load(stream):
    return rf.load(stream, external=EXTERNAL, device=torch.empty(0).device)


def quick_for(cases, *prefixes):
    """The cases, of which the slow run takes those without one of the prefixes, and a few that take seconds."""
    costly = ("kernel/convolution-combined", "posterior_field/operators")
    return [
        case
        if case.startswith(prefixes) and not case.startswith(costly)
        else pytest.param(case, marks=pytest.mark.slow)
        for case in cases
    ]


def test_every_case_is_stored():
    assert released.having("values.pt") == list(CASES)


@pytest.mark.parametrize("case", quick_for(released.having("saved.pt"), ""))
def test_a_file_has_its_values(case, double):
    values, saved = released.values(case), load(released.stream(case, "saved.pt"))
    assert saved.keys() == values.keys() & {"object", "paths"}
    for key in saved:
        assert_reads(saved[key], values["inputs"], values[key])
    if "paths" in saved:
        fresh = saved["object"].sample((2,))(values["inputs"]["x"])
        assert fresh.shape == values["paths"]["inside"].shape and fresh.isfinite().all()


EACH_KIND = ("method/", "posterior_field/fft-rough", "application/elliptic", "part/paths")


@pytest.mark.parametrize("case", quick_for(released.having("saved.pt"), *EACH_KIND, "posterior/", "data/"))
def test_what_was_loaded_is_saved_again_with_the_same_values(case, double):
    values, stream = released.values(case), io.BytesIO()
    rf.save(load(released.stream(case, "saved.pt")), stream, external=EXTERNAL)
    again = load(io.BytesIO(stream.getvalue()))
    for key in values.keys() & {"object", "paths"}:
        assert_reads(again[key], values["inputs"], values[key], only=("inside", "report", "mean", "variance"))


@pytest.mark.parametrize("case", quick_for(released.having("pickled.pt"), *EACH_KIND))
def test_pickled_paths_are_the_same_functions(case, double):
    values = released.values(case)
    f = torch.load(released.stream(case, "pickled.pt"), weights_only=False).to(torch.empty(0).device)
    assert isinstance(f, rf.Path)
    assert_reads(f, values["inputs"], values.get("paths", values["object"]))


FIELDS = [case for case in released.having("state.pt") if not case.startswith("part/")]


@pytest.mark.parametrize(
    "case", quick_for(FIELDS, "method/", "posterior_field/newton", "posterior_field/fft-box")
)
def test_a_loaded_field_follows_its_kernel(case, double):
    values, field = released.values(case), load(released.stream(case, "saved.pt"))["object"]
    x = values["inputs"]["x"][:3]
    shorten(field)
    f = field.rsample((2,))
    assert f(x).isfinite().all() and f.coefficients.shape[-1] == field.num_coefficients
    assert f(x).requires_grad == any(parameter.requires_grad for parameter in field.parameters())
    # Where the user fixed the size, the error is only stated.
    if "shortened" in values:
        assert field.report.error <= field.tol
        # Two plans, each within tol of the largest variance, which these few points may miss by half.
        wanted = values["shortened"]
        assert (field.covariance(x) - wanted).abs().max() <= 4 * field.tol * wanted.max()


@pytest.mark.parametrize(
    "case",
    quick_for(
        released.having("state.pt"), "method/", "part/", "posterior_field/newton", "posterior_field/fft-r"
    ),
)
def test_a_state_dict_restores_the_plan(case, double):
    values, fresh = released.values(case), CASES[case]()
    shorten(fresh[0] if isinstance(fresh, torch.nn.Sequential) else fresh)
    fresh.load_state_dict(torch.load(released.stream(case, "state.pt"), weights_only=True))
    assert_reads(fresh, values["inputs"], values["object"], only=("values", "inside", "params", "report"))


@pytest.mark.parametrize("case", COMMANDS)
def test_a_shard_folder_is_resumed_and_read(case, tmp_path):
    for name, content in released.files().items():
        if name.startswith(f"{case}/"):
            (tmp_path / name.removeprefix(f"{case}/")).write_bytes(content)

    def fields():
        names = json.loads((tmp_path / "manifest.json").read_text())["shards"]
        return torch.from_numpy(np.concatenate([np.load(tmp_path / name) for name in names]))

    wanted, (first, *others) = fields(), sorted(tmp_path.glob("fields-*.npy"))
    written = first.stat().st_mtime_ns
    for shard in others:
        shard.unlink()
    assert main([*COMMANDS[case].split(), "--quiet", "--out", str(tmp_path)]) == 0
    assert first.stat().st_mtime_ns == written
    assert_same(fields(), wanted, "resumed")

    # Field i is item i of a data set, which goes on past the folder's end.
    settings = json.loads((tmp_path / "manifest.json").read_text())["settings"]
    transform = torch.exp if settings["transform"] else None
    items = rf.FieldDataset(rf.load(tmp_path / "field.pt"), 100, settings["seed"], transform=transform)
    assert_same(items[: len(wanted)], wanted, "items")


def test_a_file_of_many_objects_reads_as_it_did():
    file = released.FOLDER / "version_1.pt"
    assert torch.load(file, weights_only=True)["version"] == 1
    saved = rf.load(file, device=torch.empty(0).device)
    x = saved["x"]
    with torch.no_grad():
        found = {
            "field": saved["field"].path(saved["z"]).values(),
            "path": saved["path"](x),
            "slope": saved["path"](x, rf.Gradient()),
            "mean": saved["posterior"].mean(x),
            "variance": saved["posterior"].variance(x),
            **{name: f(x) for name, f in saved["paths"].items()},
        }
    torch.testing.assert_close(found, saved["readings"], rtol=1e-9, atol=1e-9)
