"""Write cases with the release: `PYTHONPATH=RELEASE python tests/io/released/write.py RELEASE [PREFIX ...]`.

RELEASE is a checkout of version 0.1.0. Cases that the archive lacks are added, and those that begin with a
PREFIX are replaced.
"""

import dataclasses
import io
import operator
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import torch

import torchrf as rf
from torchrf.cli import main as command_line

# After torchrf, which must come from the release, while the cases come from this checkout.
sys.path.insert(0, str(Path(__file__).parents[3]))
from tests.io import released
from tests.io.released import cases, readings
from tests.io.released.own_code import EXTERNAL


def as_bytes(save, item, **options):
    stream = io.BytesIO()
    save(item, stream, **options)
    return stream.getvalue()


def other_params(kernel):
    """One parameter, a lengthscale if there is one, a tenth smaller."""
    names = [name.replace("raw_", "") for name, _ in kernel.named_parameters()]
    chosen = sorted(names, key=lambda name: not name.endswith("lengthscale"))[:1]
    return {name: 0.9 * operator.attrgetter(name)(kernel).detach() for name in chosen}


def inputs_for(item):
    field = item[0] if isinstance(item, torch.nn.Sequential) else item
    if domain := getattr(field, "domain", None):
        extent = domain.upper - domain.lower
        x = domain.probes(6)[-3:] if not hasattr(domain, "points") else domain.points[[1, 2, -1]]
        between = 0.37 * x[:1] + 0.63 * x[-1:]
        inputs = {"x": torch.cat([x, between]), "outside": (domain.upper + 0.07 * extent)[None]}
        inputs = {name: value.to(domain.dtype) for name, value in inputs.items()}
    else:
        dim = item.observations[0].x.shape[1] if isinstance(item, rf.Posterior) else 2
        dim = 1 if isinstance(item, rf.spde.Solution | rf.spde.Evolution) else dim
        inputs = {"x": 0.05 + 0.9 * cases.scattered(4, dim), "outside": torch.full((1, dim), 1.07)}
    if isinstance(field, rf.RandomField):
        inputs["z"] = torch.randn(field.num_coefficients, dtype=domain.dtype)
        inputs["params"] = other_params(field.kernel)
    if dataclasses.is_dataclass(item) or isinstance(item, tuple):
        inputs["attributes"] = list(item._fields if isinstance(item, tuple) else vars(item))
    return inputs


def answers(item, inputs, case):
    found = {}
    for name, ask in readings.questions(item, inputs).items():
        try:
            with torch.no_grad():
                found[name] = ask()
        except (AttributeError, TypeError, ValueError, NotImplementedError) as refusal:
            if not isinstance(refusal, AttributeError | rf.SmoothnessError) and name not in (
                "values",
                "item",
            ):
                print(f"    {case} has no {name}: {refusal!r}"[:200])
    return found


def files_of(case):
    torch.manual_seed(0)
    item = cases.CASES[case]()
    inputs = inputs_for(item)
    saved = {"object": item, **({"paths": item.sample((2,))} if hasattr(item, "rsample") else {})}
    values = {"inputs": inputs, **{key: answers(held, inputs, case) for key, held in saved.items()}}
    files = {}
    # A Pyro module's class is made at run time, so it has only a state_dict.
    if case != "part/model-pyro":
        files["saved.pt"] = as_bytes(rf.save, saved, external=EXTERNAL)
    paths = item if isinstance(item, rf.Path) else saved.get("paths")
    if paths is not None:
        try:
            files["pickled.pt"] = as_bytes(torch.save, paths)
        except Exception as refusal:
            print(f"    {case} cannot be pickled: {refusal!r}"[:200])
    if isinstance(item, rf.RandomField | torch.nn.Sequential):
        files["state.pt"] = as_bytes(torch.save, item.state_dict())
    if isinstance(item, rf.RandomField):
        readings.shorten(item)
        item.sample()
        if item.report.error <= item.tol:
            values["shortened"] = item.covariance(inputs["x"][:3]).detach()
    return {**files, "values.pt": as_bytes(torch.save, values)}


def shards_of(case):
    with tempfile.TemporaryDirectory() as folder:
        torch.set_default_dtype(torch.float32)
        assert command_line([*cases.COMMANDS[case].split(), "--quiet", "--out", folder]) == 0
        return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def main(release, *prefixes):
    assert Path(rf.__file__).is_relative_to(Path(release).resolve()), f"torchrf comes from {rf.__file__}"
    assert rf.__version__ == "0.1.0"
    warnings.simplefilter("ignore", rf.AccuracyWarning)
    stored = released.files() if released.ARCHIVE.exists() else {}
    files = {}
    for case in [*cases.CASES, *cases.COMMANDS]:
        own = {name: content for name, content in stored.items() if name.rpartition("/")[0] == case}
        if not own or case.startswith(prefixes):
            torch.set_default_dtype(torch.float64)
            try:
                written = files_of(case) if case in cases.CASES else shards_of(case)
            except Exception as failure:
                print(f"FAILED {case}: {failure!r}"[:400])
                continue
            own = {f"{case}/{name}": content for name, content in written.items()}
        files.update(own)
    with tarfile.open(released.ARCHIVE, "w:xz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    main(*sys.argv[1:])
