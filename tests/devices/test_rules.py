"""Rounded products and missing float64, on the simulated device. These few run in every test run."""

import pytest
import torch

import torchrf as rf
from tests.devices.test_workflows import check_workflow, lowered
from tests.simulated import APPLE, Rules
from torchrf._core.products import matmul, may_round

SENSITIVE = ["second_derivatives-auto", "smooth_neighbours-ard", "smooth_neighbours-tilted", "method-fourier"]


@pytest.mark.parametrize("name", SENSITIVE)
def test_sums_do_not_go_through_tf32_or_autocast(name, sim):
    check_workflow(name, sim.device, sim.running(Rules(float64=True, tf32="always")))
    check_workflow(name, sim.device, lowered(sim.device))


@pytest.mark.parametrize("name", ["second_derivatives-auto", "moving_and_saving-newton", "exact_data"])
def test_results_need_no_float64_on_the_device(name, sim):
    check_workflow(name, sim.device, sim.running(APPLE))


def test_a_device_without_float64_draws_by_itself_where_float32_serves(sim):
    with sim.running(APPLE):
        kernel = rf.MaternKernel(2.5, 0.2).to(sim.device)
        field = rf.RandomField(kernel, rf.Grid((32, 32), device=sim.device), method="fft")
        field.sample().values()
        f = field.sample((4,))
        with sim.counting() as counts:
            f.values()
        assert counts.operations > 0 and counts.copies == 0


def test_what_needs_float64_says_so(sim):
    with sim.running(APPLE):
        with pytest.raises(TypeError, match="has no float64; use dtype"):
            rf.Box(0, 1, dtype=torch.float64, device=sim.device)
        with pytest.warns(rf.AccuracyWarning, match="does not resolve"):
            assert rf.Grid(9, 5e6, 5e6 + 1, device=sim.device).points.dtype == torch.float32


def test_the_settings_are_followed_and_left_alone():
    gpu, cpu = torch.device("cuda"), torch.device("cpu")
    assert not may_round(gpu) and not may_round(cpu)
    torch.set_float32_matmul_precision("medium")
    assert may_round(gpu) and may_round(cpu)
    left, right = torch.tensor([[2.0**24, 1, -(2.0**24)]], device=cpu), torch.ones(3, 1, device=cpu)
    assert matmul(left, right) == 1 and torch.get_float32_matmul_precision() == "medium"


@pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="this torch has only the older switch"
)
def test_the_newer_setting_is_followed_too():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    assert may_round(torch.device("cuda")) and not may_round(torch.device("cpu"))
