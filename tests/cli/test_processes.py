import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from torch import distributed

from tests.cli import start_many_runs
from tests.launch import run, start
from torchrf.cli import main

COMMAND = ["-m", "torchrf", "sample"]


def shards(folder):
    return np.concatenate([np.load(file) for file in sorted(folder.glob("*.npy"))])


def test_a_bad_flag_fails_the_process():
    with start(*COMMAND, "--grid", "x") as process:
        out, err = process.communicate()
    assert (process.returncode, out, err.count("\n")) == (2, "", 1)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_keeps_the_older_file(stop, tmp_path):
    (tmp_path / "f.npy").write_text("old")
    with start(*COMMAND, "--grid", 4, "--paths", 10**7, "--out", tmp_path / "f.npy") as process:
        # The bar's second state shows that writing has begun.
        assert any("/10000000" in line and " 0/" not in line for line in process.stderr)
        process.send_signal(stop)
        process.communicate()
    assert process.returncode in (128 + stop, -stop)
    assert [file.name for file in tmp_path.glob("[!.]*")] == ["f.npy"]
    assert (tmp_path / "f.npy").read_text() == "old"


@pytest.mark.slow
def test_two_ranks_finish_a_killed_run_with_the_one_process_result(tmp_path):
    flags, folder = ["--grid", "12", "10", "--lengthscale", "0.3", "--paths", "40000"], tmp_path / "run"
    with start(*COMMAND, *flags, "--out", folder, "--quiet") as process:
        while process.poll() is None and len(list(folder.glob("*.npy"))) < 2:
            time.sleep(0.002)
        process.kill()
    finished = {file: file.stat().st_mtime_ns for file in folder.glob("*.npy")}
    assert 2 <= len(finished) < 16 and len(shards(folder)) == 2500 * len(finished)
    assert run(*COMMAND, *flags, "--out", folder, ranks=2).count("resuming") == 1
    assert {file: file.stat().st_mtime_ns for file in finished} == finished
    assert len(os.listdir(folder)) == 16 + 2
    assert main(["sample", *flags, "--out", str(tmp_path / "one.npy")]) == 0
    np.testing.assert_allclose(shards(folder), np.load(tmp_path / "one.npy"), atol=1e-5)


@pytest.mark.slow
def test_two_ranks_begin_a_run(tmp_path):
    flags = ["--grid", "40", "40", "--lengthscale", "0.4", "--paths", "7", "--method", "newton"]
    run(*COMMAND, *flags, "--out", tmp_path / "run", "--plot", tmp_path / "f.png", ranks=2)
    assert main(["sample", *flags, "--out", str(tmp_path / "one.npy")]) == 0
    np.testing.assert_allclose(shards(tmp_path / "run"), np.load(tmp_path / "one.npy"), atol=1e-5)
    assert (tmp_path / "f.png").exists()


def meeting_point():
    """What torchrun's agent offers its ranks."""
    return distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)


def errors_of(ranks):
    """Wait for all at once, as one whose pipe is full would hold up the others."""
    with ThreadPoolExecutor(len(ranks)) as pool:
        return list(pool.map(lambda rank: rank.communicate(timeout=900)[1], ranks))


def four_ranks(*arguments, port):
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "TORCHELASTIC_USE_AGENT_STORE": "True"}
    place |= {"WORLD_SIZE": "4", "TORCHELASTIC_RESTART_COUNT": "0", "OMP_NUM_THREADS": "1"}
    return [start(*arguments, RANK=str(rank), **place) for rank in range(4)]


@pytest.mark.slow
def test_a_hundred_starts_of_four_ranks_on_new_folders(tmp_path):
    stores = [meeting_point() for _ in range(100)]
    ranks = four_ranks("-m", start_many_runs.__name__, tmp_path, *(store.port for store in stores), port=0)
    errors = errors_of(ranks)
    assert [rank.returncode for rank in ranks] == [0] * 4, errors
    assert main([*start_many_runs.FLAGS, "--out", str(tmp_path / "one.npy")]) == 0
    for folder in (tmp_path / str(number) for number in range(100)):
        assert len(os.listdir(folder)) == 5 + 2
        np.testing.assert_allclose(shards(folder), np.load(tmp_path / "one.npy"), atol=1e-6)


@pytest.mark.slow
def test_a_killed_rank_stops_the_others_and_the_run_resumes(tmp_path):
    flags, folder = ["--grid", "12", "10", "--paths", "40000", "--quiet"], tmp_path / "run"
    store = meeting_point()
    ranks = four_ranks(*COMMAND, *flags, "--out", folder, port=store.port)
    while ranks[2].poll() is None and not any(folder.glob("*.npy")):
        time.sleep(0.002)
    ranks[2].kill()
    errors = errors_of(ranks)
    assert [rank.returncode for rank in ranks] == [1, 1, -signal.SIGKILL, 1]
    assert all("another rank has stopped" in errors[rank] for rank in (0, 1, 3))
    assert 0 < len(list(folder.glob("*.npy"))) < 16
    for out in (folder, tmp_path / "one.npy"):
        assert main(["sample", *flags, "--out", str(out)]) == 0
    np.testing.assert_allclose(shards(folder), np.load(tmp_path / "one.npy"), atol=1e-5)
