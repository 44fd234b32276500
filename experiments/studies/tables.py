"""Imputation and the ranking of outliers on three public tables, beside scikit-learn, all on default settings.

    TORCHIS_TEST_DATA=FOLDER python -m experiments.studies.tables [TABLE...]

Each method sees one table and nothing else: a fifth of its cells hidden at random, or its larger class together with
a tenth as many rows of the other. The defaults of torchis were not chosen on these tables.
"""

import argparse
import contextlib
import io
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import IsolationForest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.metrics import roc_auc_score

import torchis as tis
from torchis import cli

TABLES = ("pima", "ionosphere", "breast_cancer")
HIDDEN, OUTLIERS = 0.2, 0.1


def table(name):
    """The columns that vary, and which rows are of the smaller class."""
    if name == "breast_cancer":
        frame, label = load_breast_cancer(return_X_y=True, as_frame=True)
    else:
        frame = pd.read_csv(Path(os.environ["TORCHIS_TEST_DATA"], "data", "evidence", f"{name}.csv"))
        label = frame.pop("label")
    return frame.loc[:, frame.std() > 0].astype(float), (label != label.mode()[0]).to_numpy()


def trained(frame, folder):
    frame.to_csv(path := Path(folder, "table.csv"), index=False)
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main(["train", "--data", str(path), "--out", f"{folder}/run", "--overwrite"]) == 0
    return tis.load(f"{folder}/run")


def imputation(frame, random, folder):
    """Each method's root mean squared error, in standard deviations of the columns."""
    hidden = random.random(frame.shape) < HIDDEN
    given = frame.mask(hidden)
    centre, spread = given.mean().to_numpy(), given.std().to_numpy()
    methods = {
        "torchis": lambda: trained(given, folder).impute(given),
        "iterative": lambda: IterativeImputer(random_state=0).fit_transform(given),
        # Distances in raw units would be those of the widest column alone, which is no fair rival.
        "neighbours": lambda: KNNImputer().fit_transform((given - centre) / spread) * spread + centre,
    }
    truth, unit = frame.to_numpy(), frame.std().to_numpy()
    return timed(methods, lambda filled: np.sqrt(np.mean(((np.asarray(filled) - truth) / unit)[hidden] ** 2)))


def outliers(frame, rare, random, folder):
    """The area under each method's ROC curve."""
    chosen = ~rare
    chosen[random.choice(np.flatnonzero(rare), round(OUTLIERS * chosen.sum()), replace=False)] = True
    frame, rare = frame[chosen], rare[chosen]
    methods = {
        "torchis": lambda: trained(frame, folder).score(frame).log_evidence.value,
        "forest": lambda: IsolationForest(random_state=0).fit(frame).score_samples(frame),
    }
    return timed(methods, lambda scores: roc_auc_score(rare, -np.asarray(scores)))


def timed(methods, measure):
    results = []
    for name, method in methods.items():
        start = time.process_time()
        results.append(f"{name} {measure(method()):.3f} ({time.process_time() - start:.1f} s)")
    return ", ".join(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=", ".join(TABLES))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.tables:
        (frame, rare), random = table(name), np.random.default_rng(arguments.seed)
        with tempfile.TemporaryDirectory() as folder:
            print(f"{name} {frame.shape}, error of imputation:", imputation(frame, random, folder), flush=True)
            print(f"{name}, AUC for outliers:", outliers(frame, rare, random, folder), flush=True)


if __name__ == "__main__":
    main()
