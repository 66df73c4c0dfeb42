"""The operations that reach a GPU in one step, counted on the tests' simulated device. They are no timings.

The job is 16 Matérn 5/2 fields after a warm-up. A training step includes the update, the loss and `backward`.
"""

import shutil

import torch

import torchrf as rf
from benchmarks.harness import Unavailable, in_new_process, running_on
from tests.simulated import CUDA, simulator

HEADER = ["step", "nodes", "ℓ", "validate", "operations", "target", "copies", "waits"]


def count_steps(sim, shape, lengthscale, validate, scale=None):
    """The counts of a draw, and of a training step."""
    base = rf.MaternKernel(2.5, lengthscale)
    kernel = (base if scale is None else rf.scaled(base, scale)).to(sim.device)
    field = rf.RandomField(kernel, rf.Grid(shape, device=sim.device), validate=validate)

    def train():
        with torch.no_grad():
            base.raw_lengthscale.add_(1e-3)
        field.rsample((16,)).values().square().mean().backward()

    found = []
    for step in (lambda: field.sample((16,)).values(), train):
        step(), step()
        with sim.counting() as counts:
            step()
        found.append(counts)
    return found


def _rows():
    rows = []
    jobs = [
        ((64, 64), 0.2),
        ((1024, 1024), 0.05),
        ((32, 32, 32), 0.2),
        ((16, 16), 0.2),
        ((64, 64), [0.2, 0.1]),
    ]
    with simulator().running(CUDA) as sim:
        for shape, lengthscale in jobs:
            job = " x ".join(map(str, shape)), lengthscale
            for validate in (False, True):
                steps = zip(
                    ("draw", "training"),
                    count_steps(sim, shape, lengthscale, validate),
                    (24, 130),
                    strict=True,
                )
                for step, counts, target in steps:
                    rows.append(
                        (step, *job, validate, counts.operations, target, counts.copies, counts.waits)
                    )
    return rows


def bench_steps(device):
    if shutil.which("g++") is None:
        raise Unavailable("the simulated device needs g++")
    if device.type not in ("cpu", "sim"):
        yield f"counted on the simulated device, not on {device}"
    # Once loaded, the simulated device is torch's accelerator, so it must not share a process with a real one.
    with running_on("cpu"):
        rows = in_new_process(_rows)
    yield from rows
