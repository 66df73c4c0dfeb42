import os
import signal
import time

import numpy as np
import pytest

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
