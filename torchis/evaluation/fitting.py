r"""A Gaussian fitted to each posterior from gradients alone.

A Gaussian's score has mean zero, and its covariance is the precision. So draw points from the current fit, and move
the fit until the target's gradients at those points have the same two properties. The points are symmetric and have
exactly the fit's covariance, so a Gaussian posterior is found in one round.
"""

import torch
from torch import Tensor

from ..annealing.frames import Frame, outer_mean
from ..annealing.path import standard_normal
from ..core.weights import Weights
from .joint import Joint

# Above this, d² entries and 2d gradients a round cost more than they save, and the fit is diagonal.
DENSE_DIMENSIONS = 256
_LEAST_PAIRS = 24
_MOST_ROUNDS = 16
# Once a fit has arrived, each round is averaged in with these weights, which cancels the rounds' noise.
_RATES = (1.0, 0.6)
_WIDENING = 3.0


def round_frame(mean: Tensor, deviation: Tensor) -> Frame:
    """Independent coordinates, in the form that :func:`fit_gaussian` keeps for this dimension."""
    return Frame(mean, torch.diag_embed(deviation) if mean.shape[-1] <= DENSE_DIMENSIONS else deviation)


def fit_gaussian(joint: Joint, frame: Frame) -> tuple[Frame, Tensor]:
    """Refine ``frame`` (batch shape ``[batch]``), and estimate the log mass of the hill that it settles on."""
    frame = Frame(frame.mean.clone(), frame.scale.clone())
    log_mass = torch.full_like(frame.mean[:, 0], -torch.inf)
    rounds = torch.zeros_like(log_mass, dtype=torch.long)  # since each fit arrived
    rates = log_mass.new_tensor(_RATES)
    for turn in range(_MOST_ROUNDS):
        (active,) = (rounds < len(_RATES)).nonzero(as_tuple=True)
        if not len(active):
            break
        if turn == _MOST_ROUNDS - len(_RATES):  # still jumping about: average the jumps
            rounds = rounds.clamp(min=1)
        old = frame[active]
        white = _cubature(old)
        value, gradient = joint[active].with_gradient(old.color(white))
        log_mass[active] = Weights(value + old.log_det - standard_normal(white), validate=False).log_mean
        new, distance = _update(old, old.pull(gradient), rates[rounds[active]])
        frame.mean[active], frame.scale[active] = new.mean, new.scale
        rounds[active] += (rounds[active] > 0) | (distance < 1 + 0.3 * white.shape[-1])
    return frame, log_mass


def widen(joint: Joint, frame: Frame) -> tuple[Frame, Tensor]:
    """A last round that turns a fit into a start for annealing, and measures how far from Gaussian the target is.

    A start that is too narrow gives weights with a heavy upper tail, and so errors that their own spread does not
    show; one that is too wide costs little. So the precision is now the part of the gradient that is linear in the
    position, and the covariance grows along the part that is not. The variance of that part is the measure.
    """
    white = _cubature(frame)
    gradient = frame.pull(joint.with_gradient(frame.color(white))[1]).double()
    slope, white, d = gradient.mean(0), white.double(), white.shape[-1]
    gradient = gradient - slope
    step = 0.5 * slope / slope.square().mean(-1, keepdim=True).sqrt().clamp(min=1)
    mean = frame.color(step.to(frame.mean)[None])[0]
    if not frame.dense:
        linear = -(gradient * white).mean(0)
        rest = (gradient + linear * white).square().mean(0)
        variance = 1 / (0.4 + 0.6 * linear.clamp(min=0.1)) + _WIDENING * rest / (1 + rest)
        return Frame(mean, frame.scale * variance.sqrt().to(mean)), rest.sum(-1).to(mean)
    linear = -outer_mean(gradient, white)
    linear = (linear + linear.mT) / 2
    rest = outer_mean(gradient, gradient) - linear @ linear
    roughness = rest.diagonal(dim1=-2, dim2=-1).sum(-1).clamp(min=0)
    curvature, axes = torch.linalg.eigh(linear)
    covariance = (axes / (0.4 + 0.6 * curvature.clamp(min=0.1)).unsqueeze(-2)) @ axes.mT
    covariance = covariance + _WIDENING * rest / (1 + 4 * roughness / d)[:, None, None]
    root, failed = torch.linalg.cholesky_ex(covariance)
    scale = torch.where(failed[:, None, None] != 0, frame.scale, frame.scale @ root.to(mean))
    return Frame(mean, scale), roughness.to(mean)


def _cubature(frame: Frame) -> Tensor:
    """Pairs of opposite points, ``[n, batch, d]``, with mean zero and, for a dense frame, covariance exactly I."""
    batch, d = frame.mean.shape
    half = frame.mean.new_empty(max(d, _LEAST_PAIRS) if frame.dense else 2 * _LEAST_PAIRS, d).normal_()
    half = torch.linalg.qr(half).Q * len(half) ** 0.5 if frame.dense else half.sign()
    return torch.cat([half, -half]).unsqueeze(1).expand(-1, batch, -1)


def _update(frame: Frame, gradient: Tensor, rate: Tensor) -> tuple[Frame, Tensor]:
    """The next fit, from gradients in the frame, and roughly how many nats away it was from the last."""
    gradient, rate = gradient.double(), rate.unsqueeze(-1)
    slope = gradient.mean(0)
    centred = gradient - slope
    if frame.dense:
        squares, axes = torch.linalg.eigh(outer_mean(centred, centred))
        slope = (slope.unsqueeze(-2) @ axes).squeeze(-2)
    else:
        squares = centred.square().mean(0)
    # For a Gaussian target of precision H in this frame, the gradients' covariance is H². Flat directions grow
    # by a bounded factor, and the step is bounded too, since the gradients say nothing about what lies far off.
    measured = squares.clamp(0.05**2, 1e24).sqrt()
    precision = 1 - rate + rate * measured
    step = rate.sqrt() * 0.9 * slope / precision
    step = step / (step.square().mean(-1, keepdim=True).sqrt() / 2).clamp(min=1)
    distance = (slope.square() / measured + measured.log().square() / 2).sum(-1) / 2
    if not frame.dense:
        return Frame(frame.color(step.to(frame.mean)), frame.scale * precision.rsqrt().to(frame.mean)), distance
    directions = frame.scale.double() @ axes
    mean = frame.mean + (directions @ step.unsqueeze(-1)).squeeze(-1).to(frame.mean)
    root = directions / precision.sqrt().unsqueeze(-2)
    scale, failed = torch.linalg.cholesky_ex(root @ root.mT)
    return Frame(mean, torch.where(failed[:, None, None] != 0, frame.scale, scale.to(frame.mean))), distance
