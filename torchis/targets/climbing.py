"""Many independent climbs to local maxima at once, by L-BFGS with one gradient a step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .whitening import Whitening

Places = tuple[Tensor, ...]  # an index for each axis, as ``nonzero(as_tuple=True)`` gives
Points = tuple[Tensor, Tensor, Tensor]  # positions, with the log density and its gradient
Slope = Callable[[Tensor, Places | None], tuple[Tensor, Tensor]]

_MEMORY = 6  # past steps, as is usual for L-BFGS
_TOLERANCE, _CALM_STEPS = 0.05, 3  # a climb ends once so many steps in a row each promise fewer nats than this
_STRAGGLERS = 1 / 6  # of the climbs: so few that a call for them alone is mostly overhead
_MOST_UNSEEN_STEPS = 20  # between two looks at which climbs have ended. Most take about so many in all.
_LEAST_COSINE = 1e-4  # between a step and its change of gradient; below it, the curvature is round-off
_WALL = 100  # times its promised gain, a step may lose. Far up an exponential wall, the slope says nothing of here.


def climb(
    slope: Slope,
    starts: Tensor | Points,
    whitening: Whitening,
    *,
    iterations: int,
    patience: int | None = None,
    drop: Callable[[Tensor, Tensor], Tensor] | None = None,
    slack: int = 0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Climb from each of ``starts`` (``[n, *batch, d]``), preconditioned by ``whitening``.

    ``slope(position, active)`` gives the log density and its gradient, and may skip the climbs that are not among the
    ``active`` places: those that have ended, or that ``drop(white position, value)`` picks. After ``patience``
    iterations, the last few climbs are left where they are. A look at which have ended waits for the device, so
    ``slack`` gradients may be taken between two looks.

    Returns:
        The positions, their log densities, and the width of the peak around each in units of ``whitening``.
    """
    position, value, gradient = (starts, *slope(starts, None)) if isinstance(starts, Tensor) else starts
    # Each climb's own numbers keep a last axis of one, so that they broadcast against its vectors.
    white, value, gradient = whitening.whiten(position).contiguous(), value.unsqueeze(-1), whitening.pull(gradient)
    active = _is_finite(value, gradient)
    variance = 1 / gradient.norm(dim=-1, keepdim=True).div(white.shape[-1] ** 0.5).clamp(min=1)  # a unit first step
    length, calm = torch.ones_like(variance), torch.zeros_like(variance)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    places: Places | None = None
    look = _next_look(0, active.numel(), slack, patience) if slack else 0
    for turn in range(iterations):
        if drop is not None:
            active = active & ~drop(white, value.squeeze(-1)).unsqueeze(-1)
        if turn == look:
            count = len((places := active.nonzero(as_tuple=True)[:-1])[0])
            if count <= (_STRAGGLERS * active.numel() if patience is not None and turn >= patience else 0):
                break
            look = _next_look(turn, count, slack, patience)
        step = (length * _direction(gradient, history, variance)).nan_to_num_(0.0, 0.0, 0.0)
        moved = position + whitening.stretch(step)
        new_value, new_gradient = slope(moved, places)
        new_value, new_gradient = new_value.unsqueeze(-1), whitening.pull(new_gradient)
        sound = active & _is_finite(new_value, new_gradient)
        change = torch.where(sound, gradient - new_gradient, 0)
        curvature, squared, promise = _dot(step, change), _dot(change, change), _dot(step, gradient)
        learnt = curvature > _LEAST_COSINE * _dot(step, step).sqrt_() * squared.sqrt()
        learnt &= value - new_value < _WALL * promise
        history = [*history[1 - _MEMORY :], (step, change, torch.where(learnt, curvature.reciprocal(), 0))]
        variance = torch.where(learnt, curvature / squared, variance)
        better = sound & (new_value > value)
        calm = (calm + 1) * ((promise < _TOLERANCE) & (learnt | ~better))
        # Where the slope does not ease off, there is no curvature to learn a length from.
        longer = length + length
        length = torch.where(better, torch.where(learnt, longer.clamp(max=1), longer), length / 3)
        value, gradient = torch.where(better, new_value, value), torch.where(better, new_gradient, gradient)
        position, white = torch.where(better, moved, position), torch.where(better, white + step, white)
        active = active & (calm < _CALM_STEPS)
    return position, value.squeeze(-1), variance.squeeze(-1).sqrt()


def _next_look(turn: int, climbs: int, slack: int, patience: int | None) -> int:
    later = turn + min(max(slack // climbs, 1), _MOST_UNSEEN_STEPS)
    return min(later, patience) if patience is not None and turn < patience else later


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _is_finite(value: Tensor, gradient: Tensor) -> Tensor:
    return (value + gradient.sum(-1, keepdim=True)).abs_() < math.inf


def _direction(gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], variance: Tensor) -> Tensor:
    """The gradient times L-BFGS's inverse Hessian, by the two-loop recursion."""
    alphas = []
    for step, change, rho in reversed(history):
        alphas.append(rho * _dot(step, gradient))
        gradient = gradient.addcmul(change, alphas[-1], value=-1)
    direction = variance * gradient
    for (step, change, rho), alpha in zip(history, reversed(alphas), strict=True):
        direction = direction.addcmul(step, alpha.addcmul(rho, _dot(change, direction), value=-1))
    return direction
