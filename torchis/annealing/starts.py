"""Proposals fitted to a path's target, in its coordinates, for the planner to try."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from ..core.weights import Weights
from ..proposals.mixture import Mixture
from .frames import Frame
from .hills import Hills, fit_hills, fit_marginals, fit_to_draws, fit_to_gradients, soften
from .path import Path
from .plans import sampler, weigh

_DRAWS = 3072  # for one step of EM


def gaussian(frame: Frame) -> Distribution:
    if frame.dense:
        return MultivariateNormal(frame.mean, scale_tril=frame.scale, validate_args=False)
    return Independent(Normal(frame.mean, frame.scale, validate_args=False), 1)


def guarded(hills: Hills, wide: Frame, *others: Hills) -> Distribution:
    """``hills``, with a little of a heavier-tailed copy, of a hill as ``wide`` as the start, and of ``others``."""
    tails = replace(hills, df=torch.full_like(hills.df, 3.0))
    parts = [hills, tails, Hills.single(wide, 5.0), *others]
    return Hills.join(parts, [0.88, 0.1, 0.02, *[0.2] * len(others)]).distribution()


def refined(path: Path, hills: Hills) -> Hills:
    """Hills moved from each mode's curvature toward its moments, until their weights stop improving."""
    n, before = max(512, 4 * hills.frame.mean.shape[-1], 32 * len(hills)), math.inf
    for _ in range(6):
        position, log_proposal = sampler(hills.distribution())(n)
        log_target, gradient = path.probe(position)
        assert gradient is not None
        weights = Weights(weigh(log_target, log_proposal))
        if weights.ess.amin() > 0.75 * n:
            break
        hills = fit_to_gradients(hills, position, gradient, weights.log)
        gap = float((weights.log_mean - weights.log.median(0).values).amax())  # steadier than the ESS, if that is low
        if not gap < 0.7 * before:
            break
        before = gap
    return hills


def mixture(path: Path, particles: Tensor, modes: Hills | None) -> Hills:
    """Hills fitted to the particles, joined by those at the modes, and refitted to their own weighted draws."""
    d = particles.shape[-1]
    parts = [fit_hills(particles, min(max(48 // d, 2), 12), 5.0), *([] if modes is None else [modes])]
    hills = Hills.join(parts, [1.0] * len(parts))
    for _ in range(2):
        position, weights = _weighted(path, hills.distribution())
        if weights.ess.amin() < 4 * d * len(hills):
            break
        hills = fit_to_draws(hills, position, soften(weights.log, 0.1))
    return hills


def product(path: Path, particles: Tensor, broad: Hills) -> Distribution:
    """A small mixture for each coordinate, which between them can have more modes than any one mixture could list."""
    hills = fit_marginals(particles)
    for _ in range(3):
        position, weights = _weighted(path, hills.product())
        if weights.ess.amin() < 30:
            break
        hills = fit_to_draws(hills, position.unsqueeze(-1), soften(weights.log, 0.1).unsqueeze(-1))
    # Only a product can follow a heavy tail along an axis, so each coordinate gets a little of a Cauchy's.
    tail = min(0.4 / particles.shape[-1], 0.1)
    hills = Hills.join([hills, Hills.single(hills.main, 1.0)], [1 - tail, tail])
    return Mixture([hills.product(), broad.distribution()], [0.9, 0.1])


def _weighted(path: Path, proposal: Distribution) -> tuple[Tensor, Weights]:
    position, log_proposal = sampler(proposal)(_DRAWS)
    return position, Weights(weigh(path.probe(position, gradients=False)[0], log_proposal))
