"""Error against CPU time for four ways to estimate log p(x), on a trained MNIST VAE with known answers.

    python -m experiments.benchmarks.evaluation_curves DATA_FOLDER [--only NAME ...] [--out FOLDER]

DATA_FOLDER holds ``reference/``. Everything runs on one thread, for about four minutes; the longest runs take few
images. Finished runs are kept in the output folder, and skipped next time. TFP needs `requirements.txt`.
"""

import argparse
import json
import math
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchis as tis
from experiments.benchmarks import evaluation_peers
from experiments.benchmarks.evaluation import plain_bound
from experiments.studies import reference_vae

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["NPROC"] = "1"


def ours(model, x, stderr):
    tis.marginal_likelihood(model, x[:2])
    return lambda: tis.marginal_likelihood(model, x, stderr=stderr).log_evidence.value


def bound(model, x, k):
    parts = math.ceil(k / 5000)  # more draws at once would only be slower
    return lambda: torch.stack([plain_bound(model, x, k // parts) for _ in range(parts)]).logsumexp(0) - math.log(parts)


# For each contender: its label, its function, and its runs as {effort: images}. Past 100, the images come again.
CONTENDERS = {
    "torchis": ("torchis", ours, {0.12: 100, None: 200, 0.03: 100}),
    "bound": ("k-draw bound", bound, {50: 100, 500: 100, 5000: 100, 50_000: 25}),
    "customary": ("customary AIS", evaluation_peers.customary, {100: 25, 1000: 16}),
    "tfp": ("TFP's AIS from the encoder", evaluation_peers.tensorflow_probability, {10: 100, 100: 50, 1000: 20}),
}


def measure(prepare, model, x, exact, effort, images):
    errors, seconds = [], 0.0
    torch.manual_seed(0)
    for start in range(0, images, len(x)):
        run = prepare(model, x[: images - start], effort)
        began = time.process_time()
        errors.append(run() - exact[: images - start])
        seconds += time.process_time() - began
    error = torch.cat(errors)
    rmse = error.square().mean().sqrt().item()
    return {"effort": effort, "images": images, "seconds": seconds / images, "bias": error.mean().item(), "rmse": rmse}


def compare(label, runs, own):
    """Print how much longer an annealer takes than torchis, at its own least error and at the default's."""
    longest = runs[-1]
    per_step = min(run["seconds"] / run["effort"] for run in runs)  # a small batch is not held against it
    seconds = per_step * longest["effort"]
    if matches := [run["seconds"] for run in own if run["rmse"] <= longest["rmse"]]:
        print(f"{label}, measured: {seconds / min(matches):,.0f} times as long for RMSE {longest['rmse']:.2f} or less")
    for default in (run for run in own if run["effort"] is None):
        ratio = seconds * (longest["rmse"] / default["rmse"]) ** 2 / default["seconds"]
        print(f"{label}, extrapolated as 1/√steps: {ratio:,.0f} times as long for RMSE {default['rmse']:.3f}")


def plot(results, path):
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, runs in results.items():
        axes.loglog([run["seconds"] for run in runs], [run["rmse"] for run in runs], "o-", label=CONTENDERS[name][0])
    axes.set(xlabel="CPU seconds an image", ylabel="RMSE of log p(x), nats")
    axes.set_yticks([0.03, 0.1, 0.3, 1, 3], ["0.03", "0.1", "0.3", "1", "3"])
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower left", fontsize="small")
    figure.savefig(path, dpi=95)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=CONTENDERS, help="run no others")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "out" / "evaluation_curves")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # which favours the plain PyTorch contenders
    model, x, exact = reference_vae.load(args.folder)

    results = {}
    for name, (label, prepare, efforts) in CONTENDERS.items():
        for effort, images in efforts.items():
            file = args.out / f"{name}-{effort or 'default'}-{images}.json"
            if not file.exists() and name in args.only:
                file.write_text(json.dumps(measure(prepare, model, x, exact, effort, images)))
            if file.exists():
                run = json.loads(file.read_text())
                results.setdefault(name, []).append(run)
                figures = f"{run['seconds']:8.4f} s an image  bias {run['bias']:+7.3f}  RMSE {run['rmse']:6.3f}"
                print(f"{label:<27}{effort or 'default':>8} on {images:>3} images {figures}", flush=True)
    for name in ("customary", "tfp"):
        if name in results:
            compare(CONTENDERS[name][0], results[name], results.get("torchis", []))
    plot(results, args.out / "evaluation.png")


if __name__ == "__main__":
    main()
