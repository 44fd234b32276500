"""Targets that mislead simple methods: aliases, ridges, phase transitions, tiny supports.

Each entry of ``CASES`` builds a :class:`Case` in torch's default dtype, with an answer computed in float64.
"""

import itertools
import math

import numpy as np
import torch
from scipy import stats
from scipy.special import gammaln, logsumexp
from torch.distributions import Categorical, Exponential, Independent

from experiments.studies import targets
from experiments.studies.quadrature import (
    box,
    log_linear_model,
    log_normal,
    midpoints,
    normal_nodes,
    normals,
    posterior,
)
from experiments.studies.targets import Case, normal, tensor


def aliases(n=26, seed=0):
    """A wave of unknown frequency, seen about once a week, so that a few narrow aliases share the mass."""
    rng = np.random.default_rng(seed)
    times = 7 * (rng.permutation(520)[:n] - 260) + rng.normal(0, 0.1, n)
    data = rng.normal(4 * np.cos(2 * math.pi * 0.0413 * times - 1))
    angle = 2 * math.pi * midpoints(0.005, 0.4, 100_000)[0][:, None] * times
    fit = log_linear_model(np.stack([np.cos(angle), np.sin(angle)], 1), data, 1.0, 1e3)  # so wide as to be flat
    t, y = tensor(times), tensor(data)

    def log_likelihood(x):
        phase = 2 * math.pi * x[..., :1] * t
        return log_normal(y, x[..., 1:2] * phase.cos() + x[..., 2:] * phase.sin(), 1.0).sum(-1)

    log_evidence = logsumexp(fit) + math.log(2 * math.pi * 1e6 / 30**2 / len(fit))
    return posterior(box([0.005, -15, -15], [0.4, 15, 15]), log_likelihood, log_evidence)


def rosenbrock(d=12, stiffness=80):
    """A chain in which each coordinate is near the square of the last. It integrates one link at a time."""

    def link(a, b):
        return -stiffness * (b - a**2) ** 2 - (1 - a) ** 2

    grid = midpoints(-4, 4, 1000)[0]
    step, mass = np.exp(link(grid[:, None], grid)) / len(grid), np.full(len(grid), 1 / len(grid))
    for _ in range(d - 1):
        mass = mass @ step
    return posterior(box(d * [-4], d * [4]), lambda x: link(x[..., :-1], x[..., 1:]).sum(-1), math.log(mass.sum()))


def potts(sites=36, colours=4, coupling=3.7):
    """A mean-field Potts model just past its first-order transition. The answer sums over the colours' counts."""
    some = np.array([c for c in itertools.product(range(sites + 1), repeat=colours - 1) if sum(c) <= sites])
    counts = np.column_stack([some, sites - some.sum(1)])
    log_ways = gammaln(sites + 1) - gammaln(counts + 1).sum(1)

    def target(x):
        counted = (x[..., None] == torch.arange(colours)).sum(-2)
        return coupling / (2 * sites) * counted.square().sum(-1)

    log_evidence = logsumexp(log_ways + coupling / (2 * sites) * (counts**2).sum(1))
    return Case(target, Independent(Categorical(logits=torch.zeros(sites, colours)), 1), float(log_evidence))


def many_modes(d=24, count=18):
    centres = np.random.default_rng(d).normal(0, 6, (count, d))
    return targets.gaussians(centres, count * [1.0], count * [1 / count], 8.0)


def two_clusters():
    """The means and log scales of two normal clusters, whose labels can switch. The answer visits every assignment."""
    data = np.array([-2.3, -1.9, -1.6, -1.0, 0.4, 1.8, 2.1, 2.9])
    nodes, weights = normal_nodes(0, 1, 100, 6)

    def cluster(points):
        ones = np.ones((1, len(points)))
        return logsumexp(weights + [log_linear_model(ones, points, math.exp(node), 4.0) for node in nodes])

    each = [cluster(data[np.array(chosen)]) for chosen in itertools.product([False, True], repeat=len(data))]
    y = tensor(data)[:, None]

    def log_likelihood(x):
        return (log_normal(y, x[..., None, :2], x[..., None, 2:].exp()).logsumexp(-1) - math.log(2)).sum(-1)

    log_evidence = logsumexp(np.add(each, each[::-1])) - len(data) * math.log(2)
    return posterior(normals(4 * [0], [4, 4, 1, 1]), log_likelihood, log_evidence)


def small_region(d=6, most=0.75):
    """A likelihood that is zero unless the rates have a small sum, as one prior draw in 8,000 does."""

    def log_likelihood(x):
        return (-2 * x.sum(-1)).masked_fill(x.sum(-1) > most, -math.inf)

    log_evidence = stats.gamma.logcdf(most, d, scale=1 / 3) - d * math.log(3)
    return posterior(Independent(Exponential(torch.ones(d)), 1), log_likelihood, log_evidence)


def offset_spike(d=12, offset=0.3, width=0.1):
    """A first-order phase transition: a narrow peak with most of the mass stands on the side of a broad one."""
    return targets.gaussians([d * [0], d * [offset]], [1.0, width], [0.1, 0.9], 3.0)


def tilted_funnel(d=6, scale=2.4):
    """A funnel whose axis is no coordinate."""
    funnel, mirror = targets.funnel(d, scale), torch.eye(d) - 2 / d
    return Case(lambda x: funnel.target(x @ mirror / tensor([0.5] + (d - 1) * [1])) + math.log(2), normal(d, 4.0), 0.0)


CASES = {
    "aliases": aliases,
    "rosenbrock": rosenbrock,
    "potts": potts,
    "many-modes": many_modes,
    "two-clusters": two_clusters,
    "small-region": small_region,
    "offset-spike": offset_spike,
    "tilted-funnel": tilted_funnel,
}
