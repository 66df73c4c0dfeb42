"""Every workflow on the device of `--device`, against the CPU."""

import functools

import pytest
import torch

from tests.devices.workflows import WORKFLOWS, On


@functools.cache
def on_the_cpu(name):
    with torch.device("cpu"):
        return list(WORKFLOWS[name](On("cpu")))


def compare(name, device, found=None):
    found = found or list(WORKFLOWS[name](On(device)))
    for number, (result, wanted) in enumerate(zip(found, on_the_cpu(name), strict=True)):
        if not isinstance(wanted, torch.Tensor):
            assert result == pytest.approx(wanted, rel=1e-4), number
            continue
        assert result.device.type == torch.device(device).type, number
        allowed = 1e-4 * float(wanted.detach().abs().max())
        torch.testing.assert_close(
            result.cpu(), wanted, rtol=0, atol=allowed, msg=lambda text, k=number: f"result {k}: {text}"
        )


@pytest.fixture
def device(request):
    if request.config.getoption("--device") == "cpu":
        pytest.skip("give --device")
    return request.config.getoption("--device")


@pytest.mark.parametrize("name", WORKFLOWS)
def test_as_the_default_device(name, device):
    compare(name, device)


@pytest.mark.parametrize("name", WORKFLOWS)
def test_as_a_named_device(name, device):
    torch.set_default_device(None)
    compare(name, device)


@pytest.mark.parametrize("name", WORKFLOWS)
def test_under_autocast_and_tf32(name, device):
    torch.set_float32_matmul_precision("high")
    with torch.autocast(device, dtype=torch.bfloat16):
        found = list(WORKFLOWS[name](On(device)))
    torch.set_float32_matmul_precision("highest")
    compare(name, device, found)
