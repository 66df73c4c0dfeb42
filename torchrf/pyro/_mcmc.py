"""Many Markov chains as one batch."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.infer.mcmc.util import select_samples
from pyro.ops.stats import hpdi
from torch import Tensor
from tqdm import tqdm

from torchrf._core.caching import lasting
from torchrf._core.checks import as_count, as_positive
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.errors import warn
from torchrf.pyro._density import Density, Watched, require_model
from torchrf.pyro._hmc import Chains
from torchrf.pyro._statistics import mixing

# The limits past which a run is reported as bad.
_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
# A site with more elements than the first gets one line in the summary. After a run, as many as the second are checked.
_MOST_ROWS, _MOST_CHECKED = 32, 256


class BatchedMCMC:
    """Hamiltonian Monte Carlo on an ordinary Pyro model, with all chains as one batch. It is used like Pyro's `MCMC`.

    Warm-up adapts the step size, the length of a trajectory and a preconditioner, which holds the directions that the
    data inform. A model that cannot be batched runs chain by chain, with a warning. `run` also warns of divergences,
    an R-hat over 1.05, an effective sample size under 100, and data that are too precise for a field's `tol`.

    Args:
        model: A Pyro model with continuous latent sites. It needs no batch axes. It runs only a few times, after
            which its tensor operations are replayed, so it should have no side effects.
        num_samples: The draws to keep from each chain.
        warmup_steps: The steps before those; by default as many.
        num_chains: The number of chains.
        initial_params: Unconstrained starting values for some or all sites, with a first axis over the chains if
            there are several.
        hook_fn: Called as `hook_fn(kernel, samples, stage, i)` after each step, with each site's values for all
            chains, and a stage of "Warmup" or "Sample".
        disable_progbar: Show no progress bar.
        save_params: The sites to keep; by default all.
        target_accept_prob: The acceptance rate to adapt to. Raise it against divergences.
        max_tree_depth: A trajectory takes at most 2 to this power steps.
        memory_limit: The most bytes that the kept draws may take.

    Examples:
        >>> import torch, torchrf as rf, torchrf.pyro
        >>> field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1))
        >>> x = torch.linspace(0, 1, 20)
        >>> mcmc = torchrf.pyro.BatchedMCMC(torchrf.pyro.models.regression, 100, 30, disable_progbar=True)
        >>> mcmc.run(field, x, torch.sin(6 * x), noise=0.01)
        >>> mcmc.get_samples(group_by_chain=True)["f"].shape[:2]
        torch.Size([16, 100])
    """

    def __init__(
        self,
        model: Callable[..., Any],
        num_samples: int = 200,
        warmup_steps: int | None = None,
        *,
        num_chains: int = 16,
        initial_params: Mapping[str, Tensor] | None = None,
        hook_fn: Callable[[Any, dict[str, Tensor], str, int], object] | None = None,
        disable_progbar: bool = False,
        save_params: Sequence[str] | None = None,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 8,
        memory_limit: float = MEMORY_LIMIT,
    ) -> None:
        self.model = require_model(model)
        # The first is what a run has kept, which ArviZ reads.
        self.num_samples = self._wanted = as_count(num_samples, "num_samples")
        self.warmup_steps = as_count(num_samples if warmup_steps is None else warmup_steps, "warmup_steps", 0)
        self.num_chains = as_count(num_chains, "num_chains")
        self.target_accept_prob = as_positive(target_accept_prob, "target_accept_prob")
        if self.target_accept_prob >= 1:
            raise ValueError(f"target_accept_prob must be below 1, got {target_accept_prob}")
        self.max_tree_depth = as_count(max_tree_depth, "max_tree_depth", 0)
        self.memory_limit = as_positive(memory_limit, "memory_limit")
        self.initial_params, self.save_params = initial_params, save_params
        self.hook_fn, self.disable_progbar = hook_fn, disable_progbar
        self._samples: dict[str, Tensor] | None = None

    @property
    def kernel(self) -> "BatchedMCMC":
        """Where ArviZ looks for the model."""
        return self

    @full_precision
    @lasting()
    def run(self, *args: Any, **kwargs: Any) -> None:
        """Warm up and draw, with these arguments to the model. After Ctrl-C the draws so far are kept.

        Raises:
            ValueError: For a discrete latent site, a subsampled plate, a model with no latent site, or a
                log-density that is not finite at the start. It names the site.
        """
        density = Density(self.model, args, kwargs)
        saved = list(density.by_name if self.save_params is None else self.save_params)
        if unknown := [name for name in saved if name not in density.by_name]:
            raise ValueError(
                f"save_params: {unknown[0]!r} is not one of the latent sites {list(density.by_name)}"
            )
        count = self.num_chains * self._wanted
        size = count * sum(density.by_name[name].centre.nbytes for name in saved)
        require_memory(
            size, self.memory_limit, f"keeping {count} draws", "keep fewer, or name sites in save_params"
        )
        settings = self.warmup_steps, self.target_accept_prob, 2**self.max_tree_depth
        chains = Chains(density, self._starts(), *settings)
        if chains.batch.obstacle and self.num_chains > 1:
            warn(
                f"the model cannot be batched, as {chains.batch.obstacle}; it runs chain by chain, which is slower"
            )
        record = _Record(chains, saved, self._wanted)
        try:
            self._advance(chains, record)
        except KeyboardInterrupt:
            if not record.count:
                raise
            warn(f"interrupted: each chain keeps its first {record.count} of {self._wanted} draws")
        self._args, self._kwargs, self.num_samples = args, kwargs, record.count
        self._samples = {name: record.kept(name) for name in saved}
        self._accept_prob, self._diverged = record.kept(_ACCEPT).mean(1), record.kept(_DIVERGED)
        record.report()

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> dict[str, Tensor]:
        """Each site's draws, `(chains · draws, ...)` or `(chains, draws, ...)`; resampled if `num_samples` is given."""
        return select_samples(self._draws(), num_samples, group_by_chain)

    def diagnostics(self) -> dict[str, Any]:
        """Each site's "n_eff" and "r_hat", in its shape; and by chain, the "divergences" and the "acceptance rate"."""
        found = {
            name: dict(zip(("n_eff", "r_hat"), mixing(draws), strict=True))
            for name, draws in self._draws().items()
        }
        chains = [_ChainName(f"chain {k}") for k in range(self.num_chains)]
        steps = [row.nonzero().flatten().tolist() for row in self._diverged.cpu()]
        rates = self._accept_prob.tolist()
        return found | {
            "divergences": dict(zip(chains, steps, strict=True)),
            "acceptance rate": dict(zip(chains, rates, strict=True)),
        }

    def summary(self, prob: float = 0.9) -> None:
        """Print Pyro's table, with an interval that holds `prob`. A long site shows only its worst element."""
        rows = []
        for name, draws in self._draws().items():
            effective, r_hat = (values.flatten() for values in mixing(draws))
            flat = draws.flatten(0, 1).reshape(-1, len(effective))
            is_long = len(effective) > _MOST_ROWS
            for k in [int(effective.argmin())] if is_long else range(len(effective)):
                index = ",".join(str(int(i)) for i in torch.unravel_index(torch.tensor(k), draws.shape[2:]))
                label = f"{name}[{index}]" if index else name
                values, worst = flat[:, k].cpu(), r_hat.max() if is_long else r_hat[k]
                interval = hpdi(values, prob) if len(values) * (1 - prob) >= 1 else values.aminmax()
                cells = values.mean(), values.std(), values.median(), *interval, effective[k], worst
                rows.append((f"{label}, worst of {len(effective)}" if is_long else label, cells))
        width = max([len(label) for label, _ in rows], default=0)
        header = (
            "mean",
            "std",
            "median",
            f"{50 * (1 - prob):.1f}%",
            f"{50 * (1 + prob):.1f}%",
            "n_eff",
            "r_hat",
        )
        print(" " * width + "".join(f"{title:>11}" for title in header))
        for label, cells in rows:
            print(f"{label:>{width}}" + "".join(f"{float(cell):>11.4g}" for cell in cells))
        print(f"Number of divergences: {int(self._diverged.sum())}")

    def _draws(self) -> dict[str, Tensor]:
        if self._samples is None:
            raise RuntimeError("there are no draws yet; call run() first")
        return self._samples

    def _starts(self) -> list[dict[str, Tensor]]:
        given = dict(self.initial_params or {})
        if self.num_chains == 1:
            return [given]
        for name, value in given.items():
            if torch.as_tensor(value).shape[:1] != (self.num_chains,):
                raise ValueError(
                    f"initial_params[{name!r}] must have a first axis over the {self.num_chains} chains"
                )
        return [{name: value[k] for name, value in given.items()} for k in range(self.num_chains)]

    def _advance(self, chains: Chains, record: "_Record") -> None:
        with tqdm(total=self.warmup_steps + self._wanted, disable=self.disable_progbar) as bar:
            for stage, count in (("Warmup", self.warmup_steps), ("Sample", self._wanted)):
                bar.set_description(stage, refresh=False)
                for i in range(count):
                    chains.advance()
                    if stage == "Sample":
                        record.add()
                    if self.hook_fn is not None:
                        self.hook_fn(chains, chains.batch.values(chains.x)[1], stage, i)
                    if not self.disable_progbar:
                        bar.set_postfix_str(
                            f"{chains.describe()}, divergences={record.divergences}", refresh=False
                        )
                    bar.update()


_ACCEPT, _DIVERGED, _INFORMED = range(3)


class _Record:
    """What is kept of a run, in tensors `(chains, draws, ...)` that are filled step by step."""

    def __init__(self, chains: Chains, saved: list[str], length: int) -> None:
        self.chains, self.saved, self.length = chains, saved, length
        self.count = self.divergences = 0
        self.tables: dict[str | int, Tensor] = {}
        self.watched = Watched(chains.density)

    def add(self) -> None:
        chains = self.chains
        params, values = chains.batch.values(chains.x)
        metric = chains.metric
        informed = chains.y[:, : metric.split] @ metric.part.vectors[:_MOST_ROWS].T
        rows = {name: values[name] for name in self.saved}
        for key, row in (
            rows | {_ACCEPT: chains.accept_prob, _DIVERGED: chains.diverged, _INFORMED: informed}
        ).items():
            if key not in self.tables:
                self.tables[key] = row.new_empty(len(row), self.length, *row.shape[1:])
            self.tables[key][:, self.count] = row
        self.watched.add(chains.x, params)
        self.divergences += int(chains.diverged.sum())
        self.count += 1

    def kept(self, key: str | int) -> Tensor:
        return self.tables[key][:, : self.count].contiguous()

    def report(self) -> None:
        """Warn of all that casts doubt on the draws."""
        batch, total = self.chains.batch, self.count * len(self.chains.x)
        self.watched.check()
        if not batch.recheck(self.chains.x):
            warn(f"the draws may be wrong: the model has changed during the run, as {batch.obstacle}")
        problems = [f"{self.divergences} of {total} transitions diverged"] if self.divergences else []
        watched = {f"site {name!r}": self.kept(name) for name in self.saved}
        watched["the coefficients that the data inform"] = self.kept(_INFORMED)
        found = {}
        for label, draws in watched.items():
            if (flat := draws.reshape(*draws.shape[:2], -1)).numel():
                effective, r_hat = mixing(flat[..., :: math.ceil(flat.shape[2] / _MOST_CHECKED)])
                # Entries that never vary, such as a correlation factor's zeros, give NaN.
                found[label] = float(effective.nan_to_num(total).min()), float(r_hat.nan_to_num(1.0).max())
        fewest, furthest = (
            min(found, key=lambda k: found[k][0], default=""),
            max(found, key=lambda k: found[k][1], default=""),
        )
        if found and found[furthest][1] > _MOST_R_HAT:
            problems.append(f"R-hat is {found[furthest][1]:.3g} for {furthest}")
        if found and found[fewest][0] < _LEAST_EFFECTIVE:
            problems.append(f"the effective sample size is {found[fewest][0]:.0f} for {fewest}")
        if problems:
            remedy = (
                "target_accept_prob or warmup_steps" if self.divergences else "warmup_steps and num_samples"
            )
            if self.chains.is_cut_short:
                remedy = "max_tree_depth, as trajectories were cut short; float64 may help too"
            warn(f"the draws may not represent the posterior: {'; '.join(problems)}. Raise {remedy}")


class _ChainName(str):
    """Pyro's key for a chain. ArviZ sorts these, and would put "chain 10" before "chain 2"."""

    def __lt__(self, other: str) -> bool:
        return (len(self), str(self)) < (len(other), str(other))
