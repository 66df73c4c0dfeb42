import pytest
import torch

import torchrf as rf
from tests.battery import check_promise, path_covariance

DOMAINS = {
    "interval": lambda dtype: rf.Box(0, 3, dtype=dtype),
    "shifted box": lambda dtype: rf.Box([1, 0.5], [1.2, 0.6], dtype=dtype),
    "disc": lambda dtype: rf.Ball([2, 2], 0.2, dtype=dtype),
    "line": lambda dtype: rf.Grid(50, 0.5, 2, dtype=dtype),
    "cube": lambda dtype: rf.Grid((4, 5, 3), 0, [1, 2, 3], dtype=dtype),
    "few points": lambda dtype: torch.rand(20, 2, dtype=dtype).repeat(2, 1),
    "many points": lambda dtype: torch.rand(2000, dtype=dtype).sort().values,
}


@pytest.mark.parametrize("name", DOMAINS)
def test_the_promise(name, dtype):
    field = rf.RandomField(rf.scaled(rf.BrownianKernel(), 2.5), DOMAINS[name](dtype), method="random_walk")
    check_promise(field)
    assert field.sample((2,))(field.domain.probes(3)).dtype == dtype


def test_a_sheet_on_a_grid_is_the_running_sum_of_its_coefficients(double):
    field = rf.RandomField(rf.BrownianKernel(), rf.Grid((201, 101)))
    z = torch.randn(3, 200, 100)
    values = field.path(z.flatten(1)).values()
    torch.testing.assert_close(values[:, 1:, 1:], z.cumsum(1).cumsum(2) / 20_000**0.5)
    assert not values[:, 0].any() and not values[..., 0].any()


def test_averages_have_the_variance_of_the_paths(double):
    field = rf.RandomField(rf.BrownianKernel(), rf.Box(0, 2), method="random_walk")
    x, average = torch.rand(5, 1), rf.Average([[0.0], [0.3], [0.7]])
    wanted = rf.OperatorKernel(field.kernel, average)(x, diag=True)
    drawn = path_covariance(field, x, average).diagonal()
    torch.testing.assert_close(wanted - field.truncation_variance(x, average), drawn)


def test_gradients_reach_the_variance(double):
    field = rf.RandomField(rf.scaled(rf.BrownianKernel(), 1.0), rf.Box(0, 1))
    z, variance = torch.randn(field.num_coefficients), torch.tensor([4.0, 9.0], requires_grad=True)
    values = field.path(z, {"outputscale": variance})([0.7])[:, 0]
    torch.testing.assert_close(torch.autograd.grad(values.sum(), variance)[0], values / variance / 2)


def test_bridges_between_many_data(double):
    x = torch.linspace(0.1, 1, 10)
    field = rf.condition(rf.BrownianKernel(), rf.Observation(x, x.sin())).field(rf.Box(0, 1))
    t = torch.tensor([[0.52], [0.55], [0.65]])
    bridge = torch.tensor([[0.016, 0.01, 0], [0.01, 0.025, 0], [0, 0, 0.025]])
    torch.testing.assert_close(path_covariance(field, t), bridge, rtol=0, atol=1e-3 * 0.025)


@pytest.mark.parametrize(
    ("kernel", "domain", "error", "message"),
    [
        (rf.MaternKernel, (0, 1), ValueError, "BrownianKernel"),
        (rf.BrownianKernel, (-1, 1), ValueError, "negative"),
        (rf.BrownianKernel, ([0] * 4, 1), rf.MemoryLimitError, "cells"),
    ],
)
def test_refusals(kernel, domain, error, message):
    with pytest.raises(error, match=message):
        rf.RandomField(kernel(), rf.Box(*domain), method="random_walk")
