"""Noticing a gradient that leaves out a part of the target, as when a likelihood is reached through ``detach()``."""

import torch
from torch import Tensor

from ..runtime.seeds import seeded
from .path import Path

_POINTS = 4
_MOST_DRAWS = 2**16  # to find two points where the target is not zero
_STEPS = (3e-2, 1e-2)  # of the spread of the initial draws: long enough for float32, short enough for Simpson's rule
_LEAST_SHARE = 0.01  # of the slope; a gradient that lacks less still leads to the right place
_AGREEMENT = 0.2


def has_partial_gradient(path: Path) -> bool:
    """Whether the target's values change by more than its gradient accounts for, at most of a few initial draws.

    A slope that is missing is the same over a short step as over a longer one. Round-off, noise, a jump or a sharp
    bend also part the values from the gradient, but not in proportion to the step.
    """
    with seeded(0):
        centre = _points_with_mass(path)
    if len(centre) < 2:
        return False
    direction = centre.roll(1, 0) - centre
    offsets = torch.tensor([0.0, *_STEPS, *(-step for step in _STEPS)]).to(centre)
    points = centre + offsets.reshape(-1, *[1] * centre.ndim) * direction
    values, gradient = path.probe(points.flatten(0, 1))
    assert gradient is not None
    values = values.reshape(points.shape[:-1]).double()
    slopes = (gradient.reshape(points.shape) * direction).sum(-1).double()
    steps = offsets[1:3].reshape(-1, *[1] * (values.ndim - 1))
    seen = (values[1:3] - values[3:]) / (2 * steps)
    far, near = seen - (slopes[1:3] + 4 * slopes[0] + slopes[3:]) / 6
    missing = (near.abs() > _LEAST_SHARE * seen[1].abs()) & ((far - near).abs() < _AGREEMENT * near.abs())
    # Where the gradient swings within a step, as for a wave's frequency, Simpson's rule says nothing.
    missing &= ((slopes[1:3] + slopes[3:]) / 2 - slopes[0]).abs().amax(0) < _AGREEMENT * near.abs()
    resolved = near.abs() * _STEPS[1] > 16 * torch.finfo(centre.dtype).eps * values[0].abs()
    return bool((2 * (missing & resolved).sum(0) > (far + near).isfinite().sum(0)).any())


def _points_with_mass(path: Path) -> Tensor:
    """A few initial positions at which the target is finite, in some batch element."""
    assert path.budget is not None
    found: list[Tensor] = []
    n, left = _POINTS, min(_MOST_DRAWS, path.budget.left // 8)
    while sum(map(len, found)) < 2 and (n := min(n, left)):
        position = path.draw_positions(n)
        found.append(position[path.probe(position, gradients=False)[0].reshape(n, -1).isfinite().any(-1)])
        n, left = 2 * n, left - n
    return torch.cat(found)[:_POINTS]
