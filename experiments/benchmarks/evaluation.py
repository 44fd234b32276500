"""The default ``marginal_likelihood`` beside the plain 5,000-draw bound: error and time, on 100 MNIST test images.

    python -m experiments.benchmarks.evaluation DATA_FOLDER [--weak-encoder] [--stderr 0.05] [--seeds 5]
        [--bidirectional]

DATA_FOLDER holds ``reference/``, a trained model with known answers. Each seed times both estimates back to back, in
processor seconds on one thread.
"""

import argparse
import math
import statistics
import time

import torch

import torchis as tis
from experiments.studies import reference_vae


@torch.no_grad()
def plain_bound(model, x, k=5000):
    """The bound as a research script writes it: float32, torch's own distributions, an image at a time."""
    prior, values = model.latent_prior(), []
    for image in x:
        proposal = model.encoder(image[None])
        z = proposal.sample([k])
        log_weights = model.decoder(z[:, 0]).log_prob(image) + (prior.log_prob(z) - proposal.log_prob(z))[:, 0]
        values.append(log_weights.logsumexp(0) - math.log(k))
    return torch.stack(values)


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def accuracy(error):
    return f"bias {error.mean():+.3f}  RMSE {error.square().mean().sqrt():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--weak-encoder", action="store_true", help="swap in a linear, briefly trained encoder")
    parser.add_argument("--stderr", type=float, help="the error to ask for, in place of the default effort")
    parser.add_argument("--images", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--bidirectional", action="store_true", help="also sandwich as many simulated images")
    args = parser.parse_args()
    torch.set_num_threads(1)
    model, x, exact = reference_vae.load(args.folder)
    x, exact = x[: args.images], exact[: args.images]
    if args.weak_encoder:
        model = reference_vae.with_weak_encoder(model)
    torch.distributions.Distribution.set_default_validate_args(False)  # which favours the plain bound
    plain_bound(model, x[:2]), tis.marginal_likelihood(model, x[:2])

    plain_errors, errors, covered, ratios = [], [], [], []
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        bound, plain_seconds = timed(plain_bound, model, x)
        result, seconds = timed(tis.marginal_likelihood, model, x, stderr=args.stderr)
        lower, upper = result.log_evidence.interval(0.95)
        plain_errors.append(bound - exact)
        errors.append(result.log_evidence.value - exact)
        covered.append((lower < exact) & (exact < upper))
        ratios.append(seconds / plain_seconds)
        print(f"seed {seed}: {accuracy(errors[-1])}  {seconds:.2f} s, against {plain_seconds:.2f} s for the bound")
    print(f"plain 5,000-draw bound  {accuracy(torch.cat(plain_errors))}")
    print(f"marginal_likelihood     {accuracy(torch.cat(errors))}  cover {torch.cat(covered).float().mean():.1%}")
    print(f"median ratio of times   {statistics.median(ratios):.2f}")
    if args.bidirectional:
        print(tis.bidirectional(model, len(x), seed=0))


if __name__ == "__main__":
    main()
