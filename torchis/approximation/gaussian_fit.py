r"""A Gaussian fitted to each posterior from gradients alone.

A Gaussian's score has mean zero, and its covariance is the precision. So draw points from the current fit, and move
the fit until the target's gradients at those points have the same two properties. The points are symmetric and have
exactly the fit's covariance, so a Gaussian posterior is found in one round.
"""

import torch
from torch import Tensor

from ..core.weights import Weights
from ..runtime.waits import indices_of
from ..targets.path import standard_normal
from ..targets.whitening import Whitening, outer_mean
from .density import BatchedDensity

Radii = tuple[float, float]

# These were chosen by trial, on the reference model and the cases of tests/evaluation.
_LEAST_PAIRS, _MOST_ROUNDS = 24, 16
_RATES = (1.0, 0.6)  # once a fit has arrived, rounds are averaged in with these weights, which cancels their noise
_ARRIVED = 0.3  # nats for each dimension, between one round's fit and the next, that noise alone can cause
_WIDENING = 3.0
_FLAT = 0.1  # times the fit's own curvature


def fit_gaussian(density: BatchedDensity, whitening: Whitening, radii: Radii) -> tuple[Whitening, Tensor]:
    """Refine ``whitening`` (batch shape ``[batch]``), and estimate the log mass of the mode that it settles on.

    The points lie ``radii`` standard deviations out, in the first round and in the rest. A small first radius keeps
    the fit on a spike; if both are small, it is Laplace's approximation.
    """
    whitening = Whitening(whitening.mean.clone(), whitening.scale.clone())
    log_mass = torch.full_like(whitening.mean[:, 0], -torch.inf)
    rounds = torch.zeros_like(log_mass, dtype=torch.long)  # since each fit arrived
    rates = log_mass.new_tensor(_RATES)
    active = torch.arange(len(rounds), device=rounds.device)
    ending = False
    for turn in range(_MOST_ROUNDS):
        if ending:
            break
        if turn >= len(_RATES):  # no fit can end sooner
            active, early = indices_of(rounds < len(_RATES), rounds < len(_RATES) - 1)
            ending = not len(early)  # this is then the last round of all, which saves a look
        if not len(active):
            break
        if turn == _MOST_ROUNDS - len(_RATES):  # still jumping about: average the jumps
            rounds = rounds.clamp(min=1)
        old, radius = whitening[active], radii[turn > 0]
        white = radius * _cubature(old)
        value, gradient = density[active].with_gradient(old.color(white))
        log_mass[active] = Weights(value + old.log_det - standard_normal(white), validate=False).log_mean
        new, distance = _update(old, old.pull(gradient), rates[rounds[active]], radius)
        whitening.mean[active], whitening.scale[active] = new.mean, new.scale
        rounds[active] += (rounds[active] > 0) | (radius == radii[1]) & (distance < 1 + _ARRIVED * white.shape[-1])
    return whitening, log_mass


def widen(
    density: BatchedDensity, whitening: Whitening, pairs: int = _LEAST_PAIRS, growth: float = _WIDENING
) -> tuple[Whitening, Tensor]:
    """A last round that turns a fit into a start for annealing, and measures how far from Gaussian the target is.

    A start that is too narrow gives weights with a heavy upper tail, and so errors that their own spread does not
    show; one that is too wide costs little. So the precision is now the part of the gradient that is linear in the
    position, and the covariance gains ``growth`` times that of the part that is not, whose variance is the measure.
    """
    white = _cubature(whitening, pairs)
    gradient = whitening.pull(density.with_gradient(whitening.color(white))[1]).double()
    slope, white, d = gradient.mean(0), white.double(), white.shape[-1]
    gradient = gradient - slope
    step = 0.5 * slope / slope.square().mean(-1, keepdim=True).sqrt().clamp(min=1)
    mean = whitening.color(step.to(whitening.mean)[None])[0]
    if not whitening.dense:
        linear = -(gradient * white).mean(0)
        rest = (gradient + linear * white).square().mean(0)
        variance = 1 / (0.4 + 0.6 * linear.clamp(min=0.1)) + growth * rest / (1 + rest)
        return Whitening(mean, whitening.scale * variance.sqrt().to(mean)), rest.sum(-1).to(mean)
    linear = -outer_mean(gradient, white)
    linear = (linear + linear.mT) / 2
    rest = outer_mean(gradient, gradient) - linear @ linear
    nonlinearity = rest.diagonal(dim1=-2, dim2=-1).sum(-1).clamp(min=0)
    curvature, axes = torch.linalg.eigh(linear)
    covariance = (axes / (0.4 + 0.6 * curvature.clamp(min=0.1)).unsqueeze(-2)) @ axes.mT
    covariance = covariance + growth * rest / (1 + 4 * nonlinearity / d)[:, None, None]
    return stretched(whitening, mean, covariance), nonlinearity.to(mean)


def is_curved(density: BatchedDensity, whitening: Whitening, radius: float) -> Tensor:
    """Whether the density curves down in every direction at the centre of a dense fit, as it does not on a ridge."""
    white = _cubature(whitening)
    gradient = whitening.pull(density.with_gradient(whitening.color(radius * white))[1])
    curvature = -outer_mean(gradient, white).double().nan_to_num(0.0, 0.0, 0.0) / radius
    return torch.linalg.eigvalsh(curvature + curvature.mT)[:, 0] / 2 > _FLAT


def _cubature(whitening: Whitening, pairs: int = _LEAST_PAIRS) -> Tensor:
    """Pairs of opposite points, ``[n, batch, d]``, with mean zero and, for a dense fit, covariance exactly I."""
    batch, d = whitening.mean.shape
    half = whitening.mean.new_empty(max(d, pairs) if whitening.dense else 2 * pairs, d).normal_()
    half = torch.linalg.qr(half).Q * len(half) ** 0.5 if whitening.dense else half.sign()
    return torch.cat([half, -half]).unsqueeze(1).expand(-1, batch, -1)


def _update(whitening: Whitening, gradient: Tensor, rate: Tensor, radius: float) -> tuple[Whitening, Tensor]:
    """The next fit, from whitened gradients, and roughly how many nats away it was from the last."""
    gradient, rate = gradient.double().nan_to_num(0.0, 0.0, 0.0), rate.unsqueeze(-1)
    slope = gradient.mean(0)
    centred = (gradient - slope) / radius
    if whitening.dense:
        squares, axes = torch.linalg.eigh(outer_mean(centred, centred))
        slope = (slope.unsqueeze(-2) @ axes).squeeze(-2)
    else:
        squares = centred.square().mean(0)
    # For a Gaussian target of precision H in these coordinates, the gradients' covariance is H². Flat directions grow
    # by a bounded factor, and the step is bounded too, since the gradients say nothing about what lies far off.
    measured = squares.clamp(0.05**2, 1e24).sqrt()
    precision = 1 - rate + rate * measured
    step = rate.sqrt() * 0.9 * slope / precision
    step = step / (step.square().mean(-1, keepdim=True).sqrt() / 2).clamp(min=1)
    distance = (slope.square() / measured + measured.log().square() / 2).sum(-1) / 2
    if not whitening.dense:
        mean, scale = whitening.color(step.to(whitening.mean)), whitening.scale * precision.rsqrt().to(whitening.mean)
        return Whitening(mean, scale), distance
    mean = whitening.color((axes @ step.unsqueeze(-1)).movedim(-1, 0).to(whitening.mean))[0]
    return stretched(whitening, mean, (axes / precision.unsqueeze(-2)) @ axes.mT), distance


def stretched(whitening: Whitening, mean: Tensor, covariance: Tensor) -> Whitening:
    """The Gaussian at ``mean`` whose ``covariance``, if that is positive definite, is in units of ``whitening``."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    return Whitening(mean, torch.where(failed[:, None, None] != 0, whitening.scale, whitening.scale @ root.to(mean)))
