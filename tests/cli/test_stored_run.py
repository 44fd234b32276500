"""A run folder written by an earlier commit must stay readable. A change of format needs a new version."""

import math
import shutil
from pathlib import Path

import pytest


def test_a_stored_run_is_compared_sampled_evaluated_and_resumed(cli, results, tmp_path):
    run = shutil.copytree(Path(__file__).with_name("stored_run"), tmp_path / "stored")
    stored = results(run)["log_likelihood"]
    assert f"{stored['mean']:.2f}" in cli.ok("compare", run, run)
    cli.ok("sample", run)
    cli.ok("evaluate", run, "--overwrite")
    fresh = results(run)["log_likelihood"]
    error = math.hypot(stored["monte_carlo_stderr"], fresh["monte_carlo_stderr"])
    assert fresh["mean"] == pytest.approx(stored["mean"], abs=5 * error)
    assert "resuming after step 2" in cli.ok("train", "--out", run, "--resume", "--epochs", 3)
