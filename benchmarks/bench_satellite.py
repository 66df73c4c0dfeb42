"""The land-surface temperatures of Heaton and others (2019): 105,569 data, and 42,740 more under clouds.

`choose` picks the kernel from the training data alone, by BIC, under a drift that is linear in longitude and latitude.
`python -m benchmarks.bench_satellite` repeats that.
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

# The smoothness of each Matérn term, and how they depend on direction. Some richer models have a BIC that is lower by
# up to 2,500, and are left out for their cost: a third term triples the fit's time, and with a term of smoothness 1/2
# or 5/2 in the sum, the sparse solver takes minutes across the gaps and warns that it is far from its tolerance.
CANDIDATES = [
    ((0.5,), "isotropic"),
    ((1.5,), "isotropic"),
    ((1.5,), "rotated"),
    ((1.5, 1.5), "rotated"),
]
CHOSEN = ((1.5, 1.5), "rotated")
SCORES = "RMSE {:.3f}, CRPS {:.3f}, coverage {:.3f}"


def kernel_of(orders, directions):
    def term(nu):
        base = rf.MaternKernel(nu, 1.0)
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


def bic(post):
    # An entry that is fixed, as below a matrix's diagonal, has a standard error of 0.
    count = sum(int((errors != 0).sum()) for errors in post.fit_report.standard_errors.values())
    with torch.no_grad():
        return count * math.log(len(post.observations[0].x)) - 2 * post.log_likelihood().item()


def fitted(candidate, x, y):
    return rf.fit(kernel_of(*candidate).to(x.device), rf.Observation(x, y), drift=1)


def choose(x, y):
    """The candidate with the lowest BIC."""
    criteria = {}
    for candidate in CANDIDATES:
        criteria[candidate] = bic(fitted(candidate, torch.tensor(x), y))
        print(f"{candidate}: BIC {criteria[candidate]:.0f}", flush=True)
    return min(criteria, key=criteria.get)


def bench_satellite(device):
    if not FILE.exists():
        return
    torch.set_default_dtype(torch.float64)
    data, start = np.load(FILE), time.perf_counter()
    post = fitted(CHOSEN, torch.tensor(data["x_train"], device=device), data["y_train"])
    fitting = time.perf_counter() - start
    found = SCORES.format(*scores(post, data["x_test"], data["y_test"]))
    yield Row(
        f"satellite temperatures: fit 105,569 data ({fitting:.0f} s), and predict 42,740 under clouds",
        time.perf_counter() - start,
        f"{found}; the solver's error {post.report.error:.2f}",
        "the best published (SPDE)",
        peer_error="RMSE 1.53, CRPS 0.83, coverage 0.97",
        target="those scores, coverage 0.93 to 0.97, in 2 minutes",
    )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print(choose(*(np.load(FILE)[name] for name in ("x_train", "y_train"))))
