"""The benchmarks wait for their device, run on it, and go on where a job cannot run."""

import re

import pytest
import torch

from benchmarks import bench_training, harness, page
from benchmarks.__main__ import run_job
from tests.simulated import APPLE


def test_the_clock_waits_for_the_device_before_and_after_a_job(sim, monkeypatch):
    events = []
    monkeypatch.setattr(torch.sim, "synchronize", events.append)
    with harness.running_on("sim"):
        harness.best_time(lambda: events.append("work"), 1)
        assert "on the host" in harness.peak_memory()
    harness.clock()
    assert events == [sim.device, "work", sim.device]


def test_a_job_runs_on_the_device(sim, monkeypatch):
    def once(calls, *jobs):
        for job in jobs:
            assert job().device == sim.device
        return [1.0] * len(jobs)

    monkeypatch.setattr(bench_training, "per_call", once)
    with harness.running_on("sim") as device:
        direct, _ = bench_training.bench_batch(device)
    assert max(direct.error, direct.peer_error) < 1e-3


@pytest.mark.parametrize(
    ("job", "passed", "words"),
    [
        (lambda device: __import__("an_absent_peer"), True, "an_absent_peer is not installed"),
        (lambda device: torch.ones(1, device=device).double(), True, "it needs float64"),
        (lambda device: torch.ones(1, device=device).numpy(), False, "failed: TypeError"),
    ],
)
def test_a_job_that_cannot_run_says_why(sim, capsys, job, passed, words):
    with sim.running(APPLE):
        assert run_job("job", job, sim.device, 2, []) == passed
    assert words in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cuda:99", "meta", "gpu"])
def test_an_unavailable_device_is_named(name):
    with pytest.raises(harness.Unavailable, match=f"'{name}' is not available"), harness.running_on(name):
        pass


def test_the_page_holds_each_job_once_and_nothing_of_an_earlier_run():
    jobs = [
        f"{file.stem.removeprefix('bench_')}.{job}"
        for file in (page.PAGE.parent.parent / "benchmarks").glob("bench_*.py")
        for job in re.findall(r"^def bench_(\w+)", file.read_text(), re.MULTILINE)
    ]
    tables = {job: ["| job |", "|---|", f"| {job} |"] for job in jobs}
    text = page.rewritten(page.PAGE.read_text(), tables, torch.device("cpu"), 420)
    rows = [line[2:-2] for line in text.splitlines() if line.startswith("| ") and line != "| job |"]
    assert sorted(rows) == sorted(jobs) and "7 minutes" in text
