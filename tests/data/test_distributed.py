import pytest
import torch

from tests.data.train_in_parallel import Mismatch, batches, train
from tests.launch import run


@pytest.mark.slow
def test_two_ranks_train_a_field_as_one_process_does(tmp_path):
    run("-m", "tests.data.train_in_parallel", tmp_path, ranks=2)
    with torch.device("cpu"):
        model, data = Mismatch(), [batches(rank=rank, world_size=2) for rank in (0, 1)]
        wanted = train(
            model, lambda step: sum(model(data[rank][step], 2 * step + rank) for rank in (0, 1)) / 2
        )
    assert model.field.kernel.base_kernel.lengthscale < 0.25
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), wanted)
