"""Fresh fields in a training loop: Matérn 3/2, ℓ = 0.1, the unit square, default `tol`, float32, plan made."""

import math

import torch
from torch.utils.data import DataLoader

import torchrf as rf
from benchmarks.bench_sampling import LENGTHSCALE, field_error, make_field
from benchmarks.harness import Row, per_call

BATCH = 32


class ByHand:
    """Circulant embedding on the twice-padded grid. One complex transform gives two fields."""

    def __init__(self, n, device):
        steps = torch.arange(2 * n, device=device)
        lags = torch.minimum(steps, 2 * n - steps) / (n - 1)
        self.n, self.r = n, torch.hypot(lags[:, None], lags)

    def kernel(self, lengthscale):
        scaled = self.r * (math.sqrt(3) / lengthscale)
        return (1 + scaled) * torch.exp(-scaled)

    def root(self, lengthscale):
        return torch.fft.fft2(self.kernel(lengthscale)).real.clamp(min=1e-10).sqrt() / (2 * self.n)

    def draw(self, root):
        noise = torch.view_as_complex(torch.randn(BATCH // 2, *root.shape, 2, device=root.device))
        pairs = torch.fft.fft2(root * noise)[:, : self.n, : self.n]
        return torch.cat([pairs.real, pairs.imag])

    def error(self):
        drawn = torch.fft.fft2(self.root(LENGTHSCALE).square()).real
        return float((drawn - self.kernel(LENGTHSCALE))[: self.n, : self.n].abs().max())


def bench_batch(device):
    field, hand = make_field(rf.Grid((64, 64), device=device)), ByHand(64, device)
    root, error = hand.root(LENGTHSCALE), field_error(field)
    batches = iter(DataLoader(rf.FieldDataset(field, size=10**6, seed=0), batch_size=BATCH))
    ours, peer, loaded = per_call(
        20, lambda: field.sample((BATCH,)).values(), lambda: hand.draw(root), lambda: next(batches)
    )
    job = "32 fields on 64² nodes, plan made"
    yield Row(job, ours, error, "`randn` and a complex FFT, twice padded", peer, hand.error(), "1x")
    job = "the same through `FieldDataset` and a `DataLoader`"
    yield Row(job, loaded, error, "`field.sample((32,)).values()`", ours, error, "0.5x")


def bench_gradient(device):
    field, hand = make_field(rf.Grid((128, 128), device=device)), ByHand(128, device)
    lengthscale = torch.tensor(LENGTHSCALE, device=device, requires_grad=True)

    def ours():
        field.rsample((BATCH,)).values().square().mean().backward()

    def trained():
        with torch.no_grad():
            field.kernel.raw_lengthscale += 1e-5
        ours()

    def peer():
        hand.draw(hand.root(lengthscale)).square().mean().backward()

    error = field_error(field)
    still, moving, by_hand = per_call(5, ours, trained, peer)
    job = "`rsample` and backward to ℓ, 32 fields on 128² nodes, plan made"
    yield Row(job, still, error, "by hand, twice padded", by_hand, hand.error(), "1x")
    job = "the same while ℓ moves, so that `tol` is checked at each step"
    yield Row(job, moving, error, "by hand, twice padded", by_hand, hand.error())
