"""The land-surface temperatures of Heaton and others (2019): 105,569 data, and 42,740 more under clouds.

`choose` picks a model from the training data alone: the kernel by BIC under a linear drift, and then the drift's
degree by CRPS on training data that are held out under the mirror image of the clouds. To repeat that, which takes
several minutes, run `python -m benchmarks.bench_satellite`.
"""

import math
import time
from pathlib import Path

import numpy as np
import scipy.stats
import torch

import torchrf as rf
from benchmarks.harness import Row

FILE = Path(__file__).parent.parent.parent / "shared" / "data" / "heaton_satellite.npz"

# The smoothness of each Matérn term, and how each depends on direction.
CANDIDATES = [
    ((0.5,), "isotropic"),
    ((1.5, 0.5), "isotropic"),
    ((1.5, 0.5), "by axis"),
    ((1.5, 0.5), "rotated"),
    ((1.5, 1.5), "rotated"),
    ((1.5, 1.5, 1.5), "rotated"),
    ((1.5, 1.5, 0.5), "rotated"),
]
CHOSEN = None


def kernel_of(orders, directions):
    def term(nu):
        base = rf.MaternKernel(nu, [1.0, 1.0] if directions == "by axis" else 1.0)
        if directions == "rotated":
            base = rf.AnisotropicKernel(base.requires_grad_(False), torch.eye(2))
        return rf.scaled(base, 1.0)

    return sum(map(term, orders[1:]), term(orders[0]))


def scores(post, x, y):
    """The RMSE, the CRPS, and the share of the values that their 95% intervals cover."""
    with torch.no_grad():
        error = y - post.mean(x).cpu().numpy()
        std = (post.variance(x) + post.observations[0].noise).sqrt().cpu().numpy()
    z, normal = error / std, scipy.stats.norm
    crps = std * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - 1 / math.sqrt(math.pi))
    return np.sqrt(np.mean(error**2)), crps.mean(), np.mean(np.abs(z) < normal.ppf(0.975))


def bic(post, orders, directions):
    count = 1 + len(orders) * {"isotropic": 2, "by axis": 3, "rotated": 4}[directions]
    with torch.no_grad():
        return count * math.log(len(post.observations[0].x)) - 2 * post.log_likelihood().item()


def under_mirrored_gaps(x):
    """Which points of a lattice with gaps would be missing, if the gaps were flipped from north to south."""
    column, row = (np.unique(axis.round(6), return_inverse=True)[1] for axis in x.T)
    present = np.zeros((column.max() + 1, row.max() + 1), dtype=bool)
    present[column, row] = True
    return ~present[column, row.max() - row]


def choose(x, y):
    """The best of the candidates, and of the drifts."""
    criteria, errors, held = {}, {}, under_mirrored_gaps(x)
    for candidate in CANDIDATES:
        criteria[candidate] = bic(rf.fit(kernel_of(*candidate), rf.Observation(x, y), drift=1), *candidate)
        print(f"{candidate}: BIC {criteria[candidate]:.0f}", flush=True)
    best = min(criteria, key=criteria.get)
    for drift in (0, 1):
        post = rf.fit(kernel_of(*best), rf.Observation(x[~held], y[~held]), drift=drift)
        errors[drift] = scores(post, x[held], y[held])[1]
        print(f"drift={drift}: CRPS {errors[drift]:.3f}", flush=True)
    return best, min(errors, key=errors.get)


def bench_satellite(device):
    if not FILE.exists():
        return
    torch.set_default_dtype(torch.float64)
    data, (candidate, drift), start = np.load(FILE), CHOSEN, time.perf_counter()
    observed = rf.Observation(torch.tensor(data["x_train"], device=device), data["y_train"])
    post = rf.fit(kernel_of(*candidate).to(device), observed, drift=drift)
    found = "RMSE {:.3f}, CRPS {:.3f}, coverage {:.3f}".format(*scores(post, data["x_test"], data["y_test"]))
    yield Row(
        "satellite temperatures: fit 105,569 data, and predict 42,740 under clouds",
        time.perf_counter() - start,
        found,
        "the best published (SPDE)",
        peer_error="RMSE 1.53, CRPS 0.83, coverage 0.97",
        target="those scores, coverage 0.93 to 0.97, in 2 minutes",
    )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print(choose(*(np.load(FILE)[name] for name in ("x_train", "y_train"))))
