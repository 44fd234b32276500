"""Many independent climbs to local maxima of log p(x, z), by L-BFGS with one gradient a step."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..annealing.frames import Frame
from .joint import Joint

_MEMORY = 6
_TOLERANCE = 0.05  # nats still to gain


def climb(
    joint: Joint,
    position: Tensor,
    frame: Frame,
    *,
    iterations: int,
    hopeless: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Climb from each of ``position`` (``[n, batch, d]``), preconditioned by ``frame``.

    A climb costs nothing once it has ended, or once ``hopeless(white position, value)`` says to drop it.

    Returns:
        The positions, their log densities, and the width of the hill around each in units of ``frame``.
    """

    def evaluate(white: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = torch.full_like(white[..., 0], -torch.inf), torch.zeros_like(white)
        found = joint[active.nonzero()[:, 1]].with_gradient(frame.color(white)[active].unsqueeze(0))
        value[active], gradient[active] = found[0][0], found[1][0]
        return value, frame.pull(gradient)

    white = frame.whiten(position).contiguous()
    value, gradient = evaluate(white, torch.ones_like(white[..., 0], dtype=torch.bool))
    active = value.isfinite()
    variance = 1 / gradient.norm(dim=-1).div(white.shape[-1] ** 0.5).clamp(min=1)  # a first step of unit size
    length, calm = torch.ones_like(value), torch.zeros_like(value)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(iterations):
        if hopeless is not None:
            active = active & ~hopeless(white, value)
        if not active.any():
            break
        step = length.unsqueeze(-1) * _direction(gradient, history, variance)
        new_value, new_gradient = evaluate(white + step, active)
        change = gradient - new_gradient
        curvature = _dot(step, change)
        learnt = new_value.isfinite() & (curvature > 1e-4 * step.norm(dim=-1) * change.norm(dim=-1))
        history = [*history[1 - _MEMORY :], (step, change, torch.where(learnt, 1 / curvature, 0))]
        variance = torch.where(learnt, curvature / _dot(change, change), variance)
        calm = (calm + 1) * (_dot(step, gradient) < _TOLERANCE)
        better = new_value > value
        # Where the slope does not ease off, there is no curvature to learn a length from.
        length = torch.where(better, torch.where(learnt, (2 * length).clamp(max=1), 2 * length), length / 3)
        white = torch.where(better.unsqueeze(-1), white + step, white)
        gradient = torch.where(better.unsqueeze(-1), new_gradient, gradient)
        value = value.maximum(new_value)
        active = active & (calm < 3)
    return frame.color(white), value, variance.sqrt()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _direction(gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], variance: Tensor) -> Tensor:
    """The gradient times L-BFGS's inverse Hessian, by the two-loop recursion."""
    alphas = []
    for step, change, rho in reversed(history):
        alphas.append(rho * _dot(step, gradient))
        gradient = gradient.addcmul(change, -alphas[-1].unsqueeze(-1))
    direction = variance.unsqueeze(-1) * gradient
    for (step, change, rho), alpha in zip(history, reversed(alphas), strict=True):
        direction = direction.addcmul(step, (alpha - rho * _dot(change, direction)).unsqueeze(-1))
    return direction
