"""The land-surface temperatures of Heaton and others (2019): 105,569 data, and 42,740 more under clouds.

`choose` picks the model from the training data alone, by cross-validation under mirror images of the clouds.
`python -m benchmarks.bench_satellite` repeats that, in about ten minutes.
"""

import math
from pathlib import Path

import numpy as np
import scipy.stats
import torch

import torchrf as rf
from benchmarks.harness import Row, Unavailable, clock

FILE = Path(__file__).parent.parent.parent / "shared" / "data" / "heaton_satellite.npz"

# The smoothness of each Matérn term, and the drift's degree.
CANDIDATES = [
    *[((first, second), 1) for first in (1.5, 2.5) for second in (0.5, 1.5)],
    *[((first, 1.5, last), 1) for first in (1.5, 2.5) for last in (0.5, 1.5)],
    ((2.5, 0.5, 0.5), 1),
    ((1.5, 1.5), 0),
    ((1.5, 1.5), 2),
]
CHOSEN = ((1.5, 1.5), 0)
SCORES = "RMSE {:.3f}, CRPS {:.3f}, coverage {:.3f}"


def fitted(orders, drift, x, y):
    """Each term has its own variance and anisotropy."""
    bases = [rf.MaternKernel(nu, 1.0).requires_grad_(False) for nu in orders]
    first, *others = (rf.scaled(rf.AnisotropicKernel(base, torch.eye(2)), 1.0) for base in bases)
    return rf.fit(sum(others, first).to(x.device), rf.Observation(x, y), drift=drift)


def scores(post, x, y):
    """The RMSE, the CRPS, and the share of the values that their 95% intervals cover."""
    with torch.no_grad():
        error = y - post.mean(x).cpu().numpy()
        std = (post.variance(x) + post.observations[0].noise).sqrt().cpu().numpy()
    z, normal = error / std, scipy.stats.norm
    crps = std * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - 1 / math.sqrt(math.pi))
    return np.sqrt(np.mean(error**2)), crps.mean(), np.mean(np.abs(z) < normal.ppf(0.975))


def under_mirrored_gaps(x):
    """Three masks of the points of a lattice: those under its gaps, flipped along one axis, the other, and both."""
    column, row = (np.unique(axis.round(6), return_inverse=True)[1] for axis in x.T)
    present = np.zeros((column.max() + 1, row.max() + 1), dtype=bool)
    present[column, row] = True
    return [~present[::across, ::up][column, row] for across, up in ((1, -1), (-1, 1), (-1, -1))]


def choose(x, y):
    """The candidate that best predicts the data under the mirrored gaps from the rest."""
    criteria = {}
    for orders, drift in CANDIDATES:
        post, errors = fitted(orders, drift, torch.tensor(x), y), []
        for held in under_mirrored_gaps(x):
            rest = rf.Observation(x[~held], y[~held], noise=post.observations[0].noise)
            with torch.no_grad():
                errors.append(rf.condition(post.kernel, rest, drift=drift).mean(x[held]).numpy() - y[held])
        criteria[orders, drift] = np.sqrt(np.mean(np.concatenate(errors) ** 2))
        print(f"{orders}, drift={drift}: RMSE {criteria[orders, drift]:.5f}", flush=True)
    return min(criteria, key=criteria.get)


def bench_satellite(device):
    if not FILE.exists():
        raise Unavailable(f"{FILE.name} is missing; docs/contributing.md says where the public data go")
    torch.set_default_dtype(torch.float64)
    data, start = np.load(FILE), clock()
    post = fitted(*CHOSEN, torch.tensor(data["x_train"], device=device), data["y_train"])
    fitting = clock() - start
    found = SCORES.format(*scores(post, data["x_test"], data["y_test"]))
    yield Row(
        f"satellite temperatures: fit 105,569 data ({fitting:.0f} s), and predict 42,740 under clouds",
        clock() - start,
        found,
        "the best published (SPDE)",
        peer_error="RMSE 1.53, CRPS 0.83, coverage 0.97",
        target="those scores, coverage 0.93 to 0.97, in 2 minutes",
    )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print(choose(*(np.load(FILE)[name] for name in ("x_train", "y_train"))))
