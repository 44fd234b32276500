"""The held-out bound against wall time: is the few-draw gradient worth its noise?

    python -m experiments.benchmarks.training_curves [--data mnist] [--k 50] [--seconds 40] [--picture FILE]

Every contender trains the paper's network from the same weights with batch 100 at a constant rate, in turns of a few
seconds. Its first two steps, which compile, are off the clock. So is its 50-draw bound on 1,000 held-out training
images, which is taken between turns.
"""

import argparse
import copy
import time

import torch
from matplotlib.figure import Figure

import torchis as tis
from experiments.benchmarks.training_step import make_model, plain_loss

JUDGED_DRAWS, BATCH, TURNS = 50, 100, 8


def plain(model, k):
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def train(x):
        for batch in x.split(BATCH):
            optimizer.zero_grad()
            plain_loss(model, batch.bernoulli(), k).backward()
            optimizer.step()

    return train


def ours(model, objective, optimizer):
    trainer = tis.Trainer(model, objective, optimizer=optimizer, lr_schedule={0: 1}, compile=True, progress=False)
    return lambda x: trainer.fit(x, epochs=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="mnist")
    parser.add_argument("--k", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=40, help="of training for each contender")
    parser.add_argument("--picture", default="training.png")
    args = parser.parse_args()

    torch.manual_seed(0)
    data, start = tis.data.load(args.data, validation=1000), make_model()
    held_out = data.validation[torch.arange(1000)].flatten(1).bernoulli()
    contenders = {
        "plain PyTorch, Adam": lambda model: plain(model, args.k),
        "Trainer, Adam, all draws": lambda model: ours(model, tis.IWAE(args.k, backward_draws=None), "adam"),
        "Trainer, Adam": lambda model: ours(model, tis.IWAE(args.k), "adam"),
        "Trainer, SOAP": lambda model: ours(model, tis.IWAE(args.k), "soap"),
    }

    def examples(steps):
        return data.train[torch.randint(len(data.train), (steps * BATCH,))].flatten(1)

    models = {name: copy.deepcopy(start) for name in contenders}
    trainers = {name: make(models[name]) for name, make in contenders.items()}
    for train in trainers.values():
        train(examples(2))
    spent, curves = dict.fromkeys(contenders, 0.0), {name: [] for name in contenders}
    for turn in range(1, TURNS + 1):
        for name, train in trainers.items():
            while spent[name] < args.seconds * turn / TURNS:
                x, began = examples(20), time.perf_counter()
                train(x)
                spent[name] += time.perf_counter() - began
            bound = tis.marginal_likelihood(models[name], held_out, method="iwae", k=JUDGED_DRAWS, seed=0)
            curves[name].append((spent[name], -float(bound.log_evidence.value.mean())))

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.plot(*zip(*points, strict=True), marker=".", label=name)
        print(f"{name:30}", *(f"{seconds:.0f} s: {bound:.1f}" for seconds, bound in points), sep="  ")
    axes.set(xlabel="seconds of training", ylabel="negative held-out bound, nats")
    axes.legend()
    figure.savefig(args.picture, dpi=100)


if __name__ == "__main__":
    main()
