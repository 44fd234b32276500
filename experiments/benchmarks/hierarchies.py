"""The default ``marginal_likelihood`` beside the plain 5,000-draw bound, on ladders and on ReLU decoders.

    python -m experiments.benchmarks.hierarchies DATA_FOLDER [--models NAME ...] [--images 20] [--seeds 2]

DATA_FOLDER holds ``reference/`` and ``data/mnist``. The reference ladder has known answers. Each other model is trained
briefly, and its answers come from one run with stderr=0.03; both are kept in --out. Times are processor seconds.
"""

import argparse
import math
import statistics
from pathlib import Path

import torch

import torchis as tis
from experiments.benchmarks import evaluation
from experiments.studies import mnist_programs
from torchis.core.trees import map_tensors


class PlainSites:
    """Sums the log-weight with torch's own distributions."""

    log_weight = 0.0

    def latent(self, name, prior, proposal):
        z = proposal.sample()
        self.log_weight = self.log_weight + prior.log_prob(z) - proposal.log_prob(z)
        return z

    def observe(self, name, likelihood, value):
        self.log_weight = self.log_weight + likelihood.log_prob(value)


@torch.no_grad()
def plain_bound(model, x, k=5000, rows=500):
    """As a research script has it: an image at a time, encoded once, in chunks that suit the cache."""
    if not isinstance(model, tis.Program):
        return evaluation.plain_bound(model, x, k)
    values = []
    for image in x.split(1):
        repeated = map_tensors(lambda leaf: leaf.expand(rows, *leaf.shape[1:]), (image, model.encode(image)))
        runs = [PlainSites() for _ in range(k // rows)]
        for sites in runs:
            model.run(*repeated, sites)
        values.append(torch.cat([sites.log_weight for sites in runs]).logsumexp(0) - math.log(k))
    return torch.stack(values)


def with_answers(name, folder, out, images):
    if name == "reference":
        model, x, exact = mnist_programs.reference_ladder(folder)
        return model, x[:images], exact[:images]
    model, x = mnist_programs.trained(name, folder, out)
    path = out / f"{name}-{images}-answers.pt"
    if not path.exists():
        torch.save(tis.marginal_likelihood(model, x[:images], stderr=0.03, seed=1000).log_evidence.value, path)
    return model, x[:images], torch.load(path, weights_only=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--models", nargs="+", default=["reference", *mnist_programs.MODELS])
    parser.add_argument("--images", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "out" / "hierarchies")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # which favours the plain bound
    print(f"{'model':20} bound's RMSE   RMSE    bias  reliable  time")
    for name in args.models:
        model, x, exact = with_answers(name, args.folder, args.out, args.images)
        plain_bound(model, x[:1], k=500)
        plain_errors, errors, reliable, ratios = [], [], [], []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            bound, plain_seconds = evaluation.timed(plain_bound, model, x)
            result, seconds = evaluation.timed(tis.marginal_likelihood, model, x)
            plain_errors.append(bound - exact)
            errors.append(result.log_evidence.value - exact)
            reliable.append(result.report.reliable)
            ratios.append(seconds / plain_seconds)
        plain, error = (torch.cat(each) for each in (plain_errors, errors))
        print(
            f"{name:20} {plain.square().mean().sqrt():12.2f} {error.square().mean().sqrt():6.3f} {error.mean():+7.3f}"
            f" {torch.cat(reliable).float().mean():9.0%} {statistics.median(ratios):5.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
