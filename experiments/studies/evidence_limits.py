"""Where `evidence` goes wrong yet says reliable, and the memory that it takes on a long table.

    python -m experiments.studies.evidence_limits [--seeds 6] [memory] [peaks] [funnel] [thrifty]

The last runs two funnels and a search for a period with their gradients removed. Each figure of memory has a process
of its own.
"""

import argparse
import math
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import torch

import torchis as tis
from experiments.studies import hard_targets, targets

# Dimensions, the narrow peak's width and distance from the top in broad widths, and the error asked for.
PEAKS = [(8, 0.1, 1.7, 0.05), (8, 0.05, 1, 0.05), (10, 0.05, 1, 0.05), (8, 0.05, 1.7, 0.05), (8, 0.05, 1.7, 0.01)]
MISSED = -1.0  # nats, which lies between the right answer and that of the broad peak alone
ROWS, COLUMNS = 100_000, 8


def peaks(seeds):
    for d, width, distance, stderr in PEAKS:
        case = hard_targets.offset_spike(d, distance / math.sqrt(d), width)
        results = [tis.evidence(case.target, case.initial, stderr=stderr, seed=seed) for seed in range(seeds)]
        misses = [result for result in results if result.log_evidence.value - case.log_evidence < MISSED]
        print(
            f"{d} dimensions, width {width} at {distance}, stderr={stderr}: found {seeds - len(misses)} of {seeds}; "
            f"{sum(bool(result.report.reliable) for result in misses)} misses are called reliable",
            flush=True,
        )


def thrifty(seeds):
    cases = {"eight schools": targets.hierarchy(), "Neal's funnel": targets.funnel(), "aliases": hard_targets.aliases()}
    for name, case in cases.items():
        for seed in range(seeds):
            result = tis.evidence(without_gradient(case), case.initial, seed=seed)
            show(name, result, case)


def rotated_funnel(seeds):
    case = targets.funnel()
    for seed in range(seeds):
        torch.manual_seed(seed)
        rotation = torch.linalg.qr(torch.randn(10, 10)).Q
        result = tis.evidence(lambda x, rotation=rotation: case.target(x @ rotation), case.initial, stderr=0.2)
        show("Neal's funnel, rotated", result, case)


def show(name, result, case):
    error, stated = float(result.log_evidence.value) - case.log_evidence, float(result.log_evidence.stderr)
    print(f"{name}: {result.evaluations:,} calls, {error:+.3f} ± {stated:.3f}, {result.report.verdict}", flush=True)


def without_gradient(case):
    def log_likelihood(draws):
        x = torch.from_numpy(draws).float()
        return (case.target(x) - case.initial.log_prob(x)).numpy()

    return tis.numpy_target(log_likelihood, prior=case.initial)


def regression_peak(with_pyro):
    """The process's peak memory in GB, after the evidence of a linear regression in float64."""
    torch.manual_seed(0)
    x = torch.randn(ROWS, COLUMNS, dtype=torch.float64)
    y = x @ torch.randn_like(x[0]) + torch.randn_like(x[:, 0])
    if with_pyro:
        import pyro
        from pyro.distributions import Normal

        def model():
            weights = pyro.sample("weights", Normal(x.new_zeros(COLUMNS), 1.0).to_event(1))
            pyro.sample("y", Normal(weights @ x.T, 1.0).to_event(1), obs=y)

        tis.pyro.evidence(model, seed=0)
    else:
        normal = torch.distributions.Normal
        prior = torch.distributions.Independent(normal(x.new_zeros(COLUMNS), 1.0), 1)
        tis.evidence(lambda w: prior.log_prob(w) + normal(w @ x.T, 1.0).log_prob(y).sum(-1), prior, seed=0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def memory(_):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, with_pyro in {"a function": False, "a Pyro model": True}.items():
            print(f"{ROWS:,} rows, as {name}: {pool.submit(regression_peak, with_pyro).result():.2f} GB", flush=True)


def main():
    studies = {"memory": memory, "peaks": peaks, "funnel": rotated_funnel, "thrifty": thrifty}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"some of {', '.join(studies)}; by default all")
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    for name in args.studies or studies:
        studies[name](args.seeds)


if __name__ == "__main__":
    main()
