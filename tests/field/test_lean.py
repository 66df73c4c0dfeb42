"""On a GPU a small job costs what its launches cost, so steps are held to counts of operations."""

import pytest
import torch

import torchrf as rf
from benchmarks.bench_operations import count_steps

JOBS = [
    ((64, 64), 0.2, None),
    ((64, 64), 0.2, 3.0),
    ((150, 40), 0.03, None),
    ((33, 47), 2.0, None),
    ((700,), 0.1, None),
    ((20, 20, 20), 0.3, None),
]


@pytest.mark.parametrize(("shape", "lengthscale", "scale"), JOBS)
@pytest.mark.parametrize("validate", [False, True])
def test_the_counts(sim, shape, lengthscale, scale, validate):
    draw, training = count_steps(sim, shape, lengthscale, validate, scale)
    assert draw.operations <= 24 and training.operations <= 130
    assert draw.copies == draw.waits == training.copies == training.waits == validate


@pytest.mark.parametrize("periodic", [False, True])
def test_a_draw_without_validation_follows_a_change_that_leaves_no_trace(periodic):
    grid = rf.Grid((40, 30), periodic=periodic, dtype=torch.float64)
    field = rf.RandomField(rf.MaternKernel(2.5, 0.1), grid, method="fft", validate=False)
    field.sample().values()
    field.kernel.raw_lengthscale.data -= 0.3
    exact = rf.RandomField(field.kernel, grid, method="cholesky")
    torch.testing.assert_close(
        field.covariance(grid.points[:45]), exact.covariance(grid.points[:45]), rtol=0, atol=1e-3
    )
    f = field.sample()
    torch.testing.assert_close(f.values(), field.path(f.coefficients).values())


def test_the_host_measures_what_the_device_would_and_plans_anew(sim):
    fields = [
        rf.RandomField(
            rf.scaled(rf.MaternKernel(1.5, 0.05), 2.0).to(device), rf.Grid((50, 40), device=device)
        )
        for device in (sim.device, "cpu")
    ]
    planned = fields[0].num_coefficients
    for field in fields:
        field.kernel.base_kernel.lengthscale = 0.15
    assert fields[0].report.error == pytest.approx(fields[1].report.error, rel=1e-4)
    assert fields[0].report.error > 1e-3
    assert fields[0].sample().values().device == sim.device
    assert fields[0].report.error < 1e-3 and fields[0].num_coefficients != planned
