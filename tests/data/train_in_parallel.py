"""What each rank runs in the test of DistributedDataParallel."""

import gc
import importlib
import itertools
import sys

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torchrf as rf

STEPS = 6


def make_field(lengthscale):
    kernel = rf.scaled(rf.MaternKernel(1.5, lengthscale), 1.0)
    return rf.RandomField(kernel, rf.Grid((8, 8), dtype=torch.float64), method="fft")


class Mismatch(torch.nn.Module):
    """How far the field's variance and roughness are from those of a batch."""

    def __init__(self):
        super().__init__()
        self.field = make_field(0.3)

    def forward(self, batch, seed):
        drawn = self.field.rsample((16,), generator=torch.Generator().manual_seed(seed)).values()
        return sum(
            (drawn.diff(n).square().mean() / batch.diff(n).square().mean()).log().square() for n in (0, 1)
        )


def batches(**place):
    return list(itertools.islice(rf.FieldStream(make_field(0.1), batch_size=16, **place), STEPS))


def train(model, loss):
    optimizer = torch.optim.SGD(model.parameters(), 0.02)
    for step in range(STEPS):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
    return [parameter.detach() for parameter in model.parameters()]


def train_as_a_rank(folder):
    rank, model, data = distributed.get_rank(), DistributedDataParallel(Mismatch()), batches()
    torch.save(train(model, lambda step: model(data[step], 2 * step + rank)), f"{folder}/{rank}.pt")


if __name__ == "__main__":
    # Gloo's threads can abort Python's exit, and they end only with the last reference to their group. The model
    # holds one, and so would the default arguments of torch.distributed.nn, if that were first imported later.
    importlib.import_module("torch.distributed.nn")
    distributed.init_process_group("gloo")
    train_as_a_rank(sys.argv[1])
    gc.collect()
    distributed.destroy_process_group()
