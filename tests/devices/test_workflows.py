"""Every workflow on the device of `--device`, against the CPU."""

import contextlib
import functools

import pytest
import torch

from tests.devices.workflows import WORKFLOWS, On
from tests.simulated import has_kernel, simulator

every_workflow = pytest.mark.parametrize("name", WORKFLOWS)


@functools.cache
def on_the_cpu(name):
    with torch.device("cpu"):
        return list(WORKFLOWS[name](On("cpu")))


def check_workflow(name, device, mode=None):
    wanted = on_the_cpu(name)
    with mode or contextlib.nullcontext():
        found = list(WORKFLOWS[name](On(device)))
    for number, (result, expected) in enumerate(zip(found, wanted, strict=True)):
        if not isinstance(expected, torch.Tensor):
            assert result == pytest.approx(expected, rel=1e-4), number
            continue
        assert result.device.type == torch.device(device).type, number
        allowed = 1e-4 * float(expected.detach().abs().max())
        torch.testing.assert_close(
            result.cpu(), expected, rtol=0, atol=allowed, msg=lambda text, k=number: f"result {k}: {text}"
        )


@contextlib.contextmanager
def lowered(device):
    """What many training scripts run under."""
    torch.set_float32_matmul_precision("high")
    with torch.autocast(torch.device(device).type, dtype=torch.bfloat16):
        yield
    assert torch.get_float32_matmul_precision() == "high"


@contextlib.contextmanager
def only_operations_of_the_real_device():
    sim = simulator()
    with sim.counting() as counts:
        yield
    backend = "CUDA" if sim.rules.float64 else "MPS"
    assert not [name for name in counts.names if name != "copy_" and not has_kernel(name, backend)]


@pytest.fixture
def device(request):
    if request.config.getoption("--device") == "cpu":
        pytest.skip("give --device")
    return request.config.getoption("--device")


@every_workflow
def test_as_the_default_device(name, device):
    check_workflow(name, device, only_operations_of_the_real_device() if device == "sim" else None)


@every_workflow
def test_as_a_named_device(name, device):
    torch.set_default_device(None)
    check_workflow(name, device)


@every_workflow
def test_under_autocast_and_tf32(name, device):
    torch.set_default_device(None)
    check_workflow(name, device, lowered(device))
