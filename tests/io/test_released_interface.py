"""Programs written for release 0.1.0 keep running: its names, signatures, flags and ways to extend it."""

import inspect
import operator
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from inspect import Parameter
from pathlib import Path

import pytest
import torch

import torchrf as rf
from tests.io import released
from tests.io.released import cases
from tests.io.released.own_code import EXTERNAL, CauchyKernel
from torchrf.cli import main

LINES = (released.FOLDER / "interface.txt").read_text().splitlines()
SIGNATURES = {line.partition("(")[0]: "".join(line.partition("(")[1:]) for line in LINES if line[0] != "-"}
FLAGS = [line.split() for line in LINES if line[0] == "-"]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parsed(text):
    return inspect.signature(eval(f"lambda {text[1:-1]}: None"))


def breaks(old, new):
    """How a call that fitted the old signature could fail, or mean something else, under the new one."""
    positional = [p for p in new.parameters.values() if p.kind in POSITIONAL]
    kept = set()
    for position, was in enumerate(old.parameters.values()):
        if was.kind in VARIADIC:
            if not any(p.kind == was.kind for p in new.parameters.values()):
                yield f"{was} is gone"
            elif was.kind == was.VAR_POSITIONAL and len(positional) != position:
                yield f"{was} has moved"
            continue
        by_position = positional[position] if position < len(positional) else None
        now = by_position if was.kind == was.POSITIONAL_ONLY else new.parameters.get(was.name)
        if now is None or now.kind in VARIADIC:
            yield f"{was.name} is gone"
            continue
        kept.add(now.name)
        if was.kind in POSITIONAL and now is not by_position:
            yield f"{was.name} has moved"
        if was.kind != was.POSITIONAL_ONLY and now.kind == now.POSITIONAL_ONLY:
            yield f"{was.name} cannot be named"
        if was.default is not was.empty and (
            now.default is now.empty or was.default not in (..., now.default)
        ):
            yield f"{was.name} has another default"
    for now in new.parameters.values():
        if now.name not in kept and now.kind not in VARIADIC and now.default is now.empty:
            yield f"{now.name} is required"


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("(a, b=1, extra=0, *, c=2, more=None)", False),
        ("(a=0, b=1, c=2)", False),
        ("(a, extra=0, b=1, *, c=2)", True),
        ("(a, *, b=1, c=2)", True),
        ("(a, b=1, /, *, c=2)", True),
        ("(a, b=1, *, c=3)", True),
        ("(a, b, *, c=2)", True),
        ("(a, b=1)", True),
        ("(a, b=1, *, c=2, more)", True),
    ],
)
def test_the_comparison_of_signatures(new, broken):
    assert any(breaks(parsed("(a, b=1, *, c=2)"), parsed(new))) == broken


def test_every_name_exists_and_takes_the_same_calls():
    faults = []
    for name, signature in SIGNATURES.items():
        try:
            item = pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            faults.append(f"{name} is gone")
            continue
        if signature:
            faults += [f"{name}: {fault}" for fault in breaks(parsed(signature), inspect.signature(item))]
    assert not faults, "\n".join(faults)


def test_a_star_import_gives_the_same_names():
    top = {name.removeprefix("torchrf.") for name in SIGNATURES if name.count(".") == 1}
    assert top - {"__version__", "diagnostics", "plot", "pyro"} <= set(rf.__all__)


def test_every_flag_and_choice_exists(capsys):
    with pytest.raises(SystemExit):
        main(["sample", "--help"])
    words = set(re.findall(r"[\w-]+", capsys.readouterr().out))
    assert {word for flag in FLAGS for word in flag} | set(cases.METHODS) <= words


ATTRIBUTES = {
    "method/newton": "kernel domain mean tol derivatives ranges validate memory_limit progress "
    "expansion.centers expansion.history kernel.raw_lengthscale domain.lower domain.upper domain.bounds",
    "method/fft": "domain.shape domain.periodic domain.dim domain.dtype domain.device",
    "method/eigen": "expansion.eigenvalues",
    "method/karhunen_loeve": "expansion.eigenvalues",
    "method/eigenfunctions": "expansion.modes",
    "method/convolution": "expansion.shape expansion.cell",
    "method/haar": "expansion.levels",
    "route/convolution-module": "smoother.width",
    "route/fft-learnt_nu": "kernel.raw_nu",
    "route/fft-tilted": "kernel.raw_matrix",
    "route/basis-cells": "kernel.basis.num_functions",
    "domain/ball": "domain.radius",
    "domain/region": "domain.inside",
    "posterior_field/newton": "expansion.centers expansion.history",
    "part/paths-selected": "coefficients domain validate",
    "part/report": "method num_coefficients error is_bound reason tol",
    "part/report-solver": "solver rows repeats jitter condition residual iterations",
    "part/report-spde": "rows condition jitter misfit residual num_samples damped_modes",
    "application/parabolic": "times scheme",
    "application/regressor-gcv": "smoothing_ amplitude_ noise_ effective_df_ gcv_",
}


@pytest.mark.parametrize("case", ATTRIBUTES)
def test_new_and_loaded_objects_have_the_documented_attributes(case, double):
    read = operator.attrgetter(*ATTRIBUTES[case].split())
    for item in (
        cases.CASES[case](),
        rf.load(released.stream(case, "saved.pt"), external=EXTERNAL)["object"],
    ):
        assert read(item) is not None


OPTIONS = [
    ("newton", {"rank": 3, "block": 1}),
    ("eigen", {"rank": 3}),
    ("karhunen_loeve", {"rank": 3}),
    *((method, {"neighbors": 3, "max_iterations": 50}) for method in cases.KRYLOV),
    *((method, {"iterations": 2}) for method in cases.KRYLOV[:3]),
    ("gradient_scan", {"iterations": 2, "sweeps": 2}),
    ("fourier", {"frequencies": 4, "lattice": False}),
    ("turning_bands", {"lines": 2, "frequencies_per_line": 2}),
    ("eigenfunctions", {"modes": 3}),
    ("convolution", {"cell": 0.1, "smoother": cases.own.bump, "reach": 0.5}),
    ("haar", {"levels": 2, "smoother": cases.own.bump, "reach": 0.5}),
]


@pytest.mark.parametrize(
    ("method", "options"), OPTIONS, ids=lambda item: item if isinstance(item, str) else ""
)
def test_a_method_takes_its_options(method, options):
    kernel = cases.laplacian("neumann", 1) if method == "eigenfunctions" else cases.matern()
    grid = rf.Grid((3, 3) if method == "turning_bands" else 5)
    field = cases.field(None if "smoother" in options else kernel, grid, method, **options)
    assert field.report.method == method


def test_a_kernel_of_ones_own(double):
    slope = rf.OperatorKernel(CauchyKernel(0.5), rf.Partial((1,)))
    torch.testing.assert_close(slope(torch.zeros(1, 1), diag=True), torch.tensor([2 / 0.5**2]))
    field = rf.RandomField(CauchyKernel(0.5), rf.Grid((16, 16)))
    assert field.sample().values().shape == (16, 16)
    x = field.domain.points[::37]
    wanted = 1 / (1 + torch.cdist(x, x).square() / 0.5**2)
    torch.testing.assert_close(field.covariance(x), wanted, rtol=0, atol=1e-3)


USE_OF_OWN_METHOD = """
import torch, torchrf as rf

kernel, grid = rf.MaternKernel(2.5, 0.5), rf.Grid(9)
field = rf.RandomField(kernel, grid, method="nystrom", stride=2, tol=0.05)
assert (field.report.method, field.num_coefficients) == ("nystrom", 5) and field.report.error <= 0.05
functions = field.path(torch.eye(5)).values()
assert (functions.T @ functions - kernel(grid.points).to_dense()).abs().max() <= 0.05
field.rsample((3,))([0.3]).square().sum().backward()
assert kernel.raw_lengthscale.grad.abs() > 0
try:
    rf.RandomField(kernel, grid, method="nystrom", stride=8)
except rf.ToleranceError:
    print("refused")
"""


@pytest.mark.slow
def test_a_method_of_ones_own(tmp_path):
    shutil.copytree(Path(rf.__file__).parent, tmp_path / "torchrf")
    shutil.copy(released.FOLDER / "own_method.py", tmp_path / "torchrf" / "expansions")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", USE_OF_OWN_METHOD]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.strip() == "refused", run.stderr
