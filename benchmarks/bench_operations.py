"""The operations that reach a GPU in one step, counted on the tests' simulated device. They are no timings.

The job is 16 Matérn 5/2 fields after a warm-up. A training step includes the update, the loss and `backward`.
"""

import torch

import torchrf as rf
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


def bench_steps(_):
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
                    yield step, *job, validate, counts.operations, target, counts.copies, counts.waits
