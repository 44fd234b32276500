"""The table of Burda, Grosse and Salakhutdinov (2016): k = 1, 5 and 50, with one and two stochastic layers.

    python -m experiments.papers.paper_table [--data mnist] [--layers 1 2] [--k 1 5 50] [--epochs N] [--out DIR]

Each cell is a run of `torchis train` on configs/mnist.yaml or configs/mnist_two_layer.yaml, with never more than k
draws. Run it again to go on after a stop, or to print the table. Processes that take different cells may share --out.
"""

import argparse
import contextlib
import json
import sys
from itertools import product
from pathlib import Path

import torch
import yaml

import torchis as tis
from torchis import cli
from torchis.runs.folder import RunFolder
from torchis.training.batches import Batches
from torchis.training.checkpoint import Checkpoint
from torchis.training.feed import Feed
from torchis.training.validation import validate

CONFIGS = {1: "mnist.yaml", 2: "mnist_two_layer.yaml"}
PUBLISHED_BOUND = {(1, 1): 86.76, (1, 5): 85.54, (1, 50): 84.78, (2, 1): 85.33, (2, 5): 83.89, (2, 50): 82.90}
PUBLISHED_UNITS = {(1, 1): 19, (1, 5): 22, (1, 50): 25}


def config_path(layers):
    return Path(__file__).parents[2] / "configs" / CONFIGS[layers]


def training_settings(layers):
    return yaml.safe_load(config_path(layers).read_text())["training"]


def train(folder, data, layers, k, epochs):
    """Train or go on, and return the seconds that it has taken in all."""
    draws = [[share, min(count, k)] for share, count in training_settings(layers)["k_schedule"]]
    flags = {"config": config_path(layers), "out": folder, "data": data, "epochs": epochs, "objective.k": k}
    flags |= {"training.k_schedule": draws, "training.compile": "true"}
    with contextlib.redirect_stdout(sys.stderr):
        if status := cli.main(["train", "--resume", *(f"--{name}={value}" for name, value in flags.items())]):
            sys.exit(status)
    return Checkpoint.load(RunFolder(folder).checkpoint).position.seconds


def remembered(path, compute):
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def score(folder, data):
    """Images differ by tens of nats, and two estimates for one image by about one. So each dearer estimate is taken
    on fewer images, as a difference from a cheaper one. The errors are about the means over all the test images."""
    config, model = RunFolder(folder).reopen({}, trust=False), tis.load(folder).model
    torch.manual_seed(0)
    images = tis.data.load(data, validation=0).test
    x = images[torch.randperm(len(images))].bernoulli()
    rough, bound = (
        tis.marginal_likelihood(model, x[:count], method="iwae", k=k, seed=k).log_evidence.value
        for count, k in ((None, 500), (1000, 5000))
    )
    annealed = tis.marginal_likelihood(model, x[:300], seed=0)
    gain, gap = bound - rough[:1000], annealed.log_evidence.value - bound[:300]
    active = validate(model, tis.ELBO(), Batches(x[:2000], 200, shuffle=False), Feed.of(model, False)).active["z"]
    return {
        "bound": -float(rough.mean() + gain.mean()),
        "bound_stderr": float(gain.std()) / len(gain) ** 0.5,
        "gap": float(gap.mean()),
        "gap_stderr": float(gap.std()) / len(gap) ** 0.5,
        "reliable": float(annealed.report.reliable.float().mean()),
        "units": [int(layer.sum()) for layer in active.split(config.model.latent)],
    }


def run_cell(folder, data, layers, k, epochs):
    folder.mkdir(parents=True, exist_ok=True)
    seconds = remembered(folder / "seconds.json", lambda: train(folder / "run", data, layers, k, epochs))
    scores = remembered(folder / "scores.json", lambda: score(folder / "run", data))
    return scores | {"minutes": seconds / 60}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="mnist", help="by name or as a folder; the published figures are MNIST's")
    parser.add_argument("--epochs", type=int, help="by default, those of the config")
    parser.add_argument("--layers", type=int, nargs="+", choices=list(CONFIGS), default=list(CONFIGS))
    parser.add_argument("--k", type=int, nargs="+", default=[1, 5, 50])
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "out" / "paper_table")
    args = parser.parse_args()

    print("| Layers | k | Epochs | Minutes | Bound | Published | By AIS | Reliable | Active units | Published |")
    print("|---" * 10 + "|")
    for layers, k in product(args.layers, args.k):
        epochs = args.epochs or training_settings(layers)["epochs"]
        folder = args.out / f"{Path(args.data).name}-layers{layers}-k{k}-epochs{epochs}"
        cell = run_cell(folder, args.data, layers, k, epochs)
        published = f"{PUBLISHED_BOUND[layers, k]:.2f}" if (layers, k) in PUBLISHED_BOUND else ""
        print(
            f"| {layers} | {k} | {epochs} | {cell['minutes']:.0f} "
            f"| {cell['bound']:.2f} ± {cell['bound_stderr']:.2f} | {published} "
            f"| {cell['bound'] - cell['gap']:.2f} ± {cell['gap_stderr']:.2f} | {cell['reliable']:.1%} "
            f"| {' + '.join(map(str, cell['units']))} | {PUBLISHED_UNITS.get((layers, k), '')} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
