"""The scripts in experiments/ use private names, and take too long to run here. These tests notice one that moved."""

import importlib
import math
import re
from pathlib import Path

import numpy as np
import pytest

from experiments.papers import paper_table
from torchis import cli

ROOT = Path(__file__).parents[1]
# The peers' own modules would start JAX's threads in a process that later tests fork.
SCRIPTS = [path for path in sorted(ROOT.glob("experiments/*/*.py")) if not path.stem.endswith("_peers")]
MODULES = [f"experiments.{path.parent.name}.{path.stem}" for path in SCRIPTS]


@pytest.mark.parametrize("name", MODULES)
def test_a_script_imports_and_says_what_it_is_for(name):
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.startswith(("torchis", "experiments")):
            raise
        pytest.skip(f"needs {error.name}")
    assert module.__doc__


def test_each_script_that_the_manual_names_exists():
    text = "".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    named = re.findall(r"python -m experiments\.([a-z]+)\.([a-z_]+)", text)
    assert named
    assert [name for folder, name in named if not (ROOT / "experiments" / folder / f"{name}.py").exists()] == []


def test_the_papers_table_scores_a_run(tmp_path):
    data, run = str(tmp_path / "bits.npy"), str(tmp_path / "run")
    np.save(data, np.random.default_rng(0).integers(2, size=(100, 6)).astype("float32"))
    assert cli.main(["train", "--data", data, "--out", run, "--epochs", "1", "--model.latent", "2"]) == 0
    scores = paper_table.score(Path(run), data)
    # The model has barely moved from the columns' means, and the bits are fair.
    assert scores["bound"] - scores["gap"] == pytest.approx(6 * math.log(2), abs=0.5)
