"""Error against time for estimates of log p(x) on a trained MNIST VAE with known answers.

    python experiments/evaluation.py DATA_FOLDER [--seeds 5] [--bidirectional]

DATA_FOLDER holds ``reference/``. Each seed times the plain 5,000-draw bound and torchis back to back.
"""

import argparse
import math
import statistics
import time

import reference_vae
import torch

import torchis as tis


@torch.no_grad()
def plain_bound(model, x, k=5000):
    """The bound as a research script writes it: float32, torch's own distributions, an image at a time."""
    prior, values = model.latent_prior(), []
    for image in x:
        proposal = model.encoder(image)
        z = proposal.sample([k])
        log_weights = model.decoder(z).log_prob(image) + prior.log_prob(z) - proposal.log_prob(z)
        values.append(log_weights.logsumexp(0) - math.log(k))
    return torch.stack(values)


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def accuracy(error):
    return f"bias {error.mean():+.3f}  RMSE {error.square().mean().sqrt():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--bidirectional", action="store_true", help="also sandwich 100 simulated images")
    args = parser.parse_args()
    model, x, exact = reference_vae.load(args.folder)
    torch.distributions.Distribution.set_default_validate_args(False)  # which favours the plain bound
    plain_bound(model, x[:2]), tis.marginal_likelihood(model, x[:2])

    plain_errors, errors, covered, ratios = [], [], [], []
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        bound, plain_seconds = timed(plain_bound, model, x)
        result, seconds = timed(tis.marginal_likelihood, model, x)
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
        print(tis.bidirectional(model, 100, seed=0))


if __name__ == "__main__":
    main()
