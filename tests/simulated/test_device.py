"""The simulated device refuses, rounds and counts as it says."""

import pytest
import torch

from tests.simulated import APPLE, has_kernel


def test_it_refuses_what_a_gpu_refuses(sim):
    x = torch.ones(3, device=sim.device)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3, device="cpu")
    with pytest.raises(RuntimeError, match="generator"):
        x.normal_(generator=torch.Generator("cpu"))
    assert x.double().cpu().tolist() == [1, 1, 1]
    with sim.running(APPLE):
        for widen in (x.double, lambda: x.to("cpu", torch.float64)):
            with pytest.raises(TypeError, match="float64"):
                widen()


def test_products_follow_the_setting_and_autocast(sim):
    x = torch.full((2, 2), 1 + 2**-12, device=sim.device)
    assert (x @ x)[0, 0] > 2
    torch.set_float32_matmul_precision("high")
    assert (x @ x)[0, 0] == 2
    with torch.autocast("sim", dtype=torch.bfloat16):
        assert (x @ x).dtype == torch.bfloat16 and (x + x).dtype == torch.float32


def test_it_counts_operations_copies_and_waits(sim):
    with sim.counting() as counts:
        x = torch.ones(3, device="cpu").to(sim.device).requires_grad_()
        x.sin().sum().item()
    assert (counts.operations, counts.copies, counts.waits) == (3, 1, 1)
    x.sin().sum().backward()
    assert has_kernel("sin.out", "CUDA") and not has_kernel("mkldnn_linear", "CUDA")
