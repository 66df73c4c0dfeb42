import gpytorch
import pytest
import torch

import torchrf as rf
from torchrf.kernels import freeze
from torchrf.operators import functionals

CUTS = {"ignores diag": lambda matrix: matrix, "view": torch.diagonal, "copy": torch.diag, "direct": None}


@pytest.mark.parametrize("style", CUTS)
def test_a_long_diagonal_takes_few_entries_and_few_calls(style):
    entries = []

    class Growing(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, diag=False, **params):
            direct = diag and style == "direct"
            values = ((x1 * x2).sum(-1) if direct else x1 @ x2.mT).exp()
            entries.append(values.numel())
            return CUTS[style](values) if diag and not direct else values

    x = rf.Grid((64, 64), dtype=torch.float64).points
    found = freeze(Growing(), dtype=x.dtype, device=x.device).diagonal(functionals(x))
    torch.testing.assert_close(found, x.square().sum(-1).exp())
    assert sum(entries) < 100 * len(x)
    assert style != "direct" or len(entries) < 10
