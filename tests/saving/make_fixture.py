"""Write version_1.pt: `python -m tests.saving.make_fixture`.

The fixture stands for the files that users have. Once a format is released, never write its fixture again.
"""

from pathlib import Path

import gpytorch
import torch

import torchrf as rf
from tests.jobs import ONE_KERNEL_METHODS

FIXTURE = Path(__file__).with_name("version_1.pt")


def readings(saved):
    """What the saved objects give."""
    x = saved["x"]
    with torch.no_grad():
        return {
            "field": saved["field"].path(saved["z"]).values(),
            "path": saved["path"](x),
            "slope": saved["path"](x, rf.Gradient()),
            "mean": saved["posterior"].mean(x),
            "variance": saved["posterior"].variance(x),
            **{name: f(x) for name, f in saved["paths"].items()},
        }


def main():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    field = rf.RandomField(
        rf.scaled(rf.MaternKernel(nu=1.3, lengthscale=0.4), 2.0), rf.Grid(12), method="fft"
    )
    smooth = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.UniformPrior(0.6, 0.8))
    x = torch.tensor([[0.1], [0.45], [0.8]])
    saved = {
        "x": x + 0.1,
        "z": torch.randn(field.num_coefficients),
        "field": field,
        "path": rf.RandomField(smooth, rf.Box(0, 1), mean=1.5, method="newton", derivatives=1).sample((2,)),
        "posterior": rf.condition(smooth, rf.Observation(x, [1.0, -1.0, 0.5], noise=0.01), drift=0),
    }
    # Paths of all but the bulkiest methods, so that renaming a class or attribute that is saved fails the test.
    line, plain = rf.Grid(9), lambda _: rf.MaternKernel(2.5, 0.5)
    few = {"fourier": {"frequencies": 8}}
    saved["paths"] = {
        method: rf.RandomField(
            ONE_KERNEL_METHODS.get(method, plain)(line), line, method=method, **few.get(method, {})
        ).sample()
        for method in rf.expansions.methods()
        if method not in ("haar", "turning_bands")
    }
    saved["paths"]["posterior path"] = saved["posterior"].field(line, method="fft").sample()
    rf.save({**saved, "readings": readings(saved)}, FIXTURE)


if __name__ == "__main__":
    main()
