"""In a chart, equal distances mean equal correlations."""

import gpytorch
import pytest
import torch

import torchrf as rf
from torchrf.covariance.chart import chart_of
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")

MATRIX = [[30.0, 40.0], [-0.8, 0.6]]


class Hidden(gpytorch.kernels.Kernel):
    def forward(self, x, y, diag=False, **options):
        return (-self.covar_dist(x @ x.new_tensor(MATRIX).T, y @ y.new_tensor(MATRIX).T, diag=diag)).exp()


@pytest.mark.parametrize(
    ("kernel", "allowed"),
    [(lambda: rf.AnisotropicKernel(rf.MaternKernel(0.5), torch.tensor(MATRIX)), 1.001), (Hidden, 2)],
)
def test_a_thin_tilted_kernel_becomes_round(kernel, allowed):
    chart = chart_of(freeze(kernel()), rf.Box([5, 5], [7, 6]))
    assert torch.linalg.cond(chart.stretch @ torch.tensor(MATRIX).inverse()) < allowed


def test_a_faint_term_does_not_set_the_directions():
    kernel = rf.scaled(rf.MaternKernel(1.5, [0.1, 2.0]), 1e4) + rf.scaled(
        rf.MaternKernel(1.5, [1, 1e-3]), 1e-6
    )
    chart = chart_of(freeze(kernel), rf.Box([5, 5], [7, 6]))
    assert torch.linalg.cond(chart.stretch * torch.tensor([0.1, 2.0])) < 1.01


def test_a_torus_closes():
    grid = rf.Grid((8, 8), 0, [1, 3], periodic=True)
    u = chart_of(freeze(rf.MaternKernel(lengthscale=[0.1, 0.5])), grid)(
        torch.tensor([[0.99, 0.0], [0.01, 3.0]])
    )
    assert (u[0] - u[1]).norm().item() == pytest.approx(0.2, rel=1e-2)
