"""Finding the coordinates that set the scale of others, as a group's spread does in a hierarchical model."""

import torch
from torch import Tensor

from .frames import outer_mean
from .path import State

_LEAST_EFFECT = 0.05  # variance of the log scales that one coordinate explains, summed over the others
_LEAST_BEND = 0.3  # share of another coordinate's variance that its square explains
_MOST_DIMENSIONS = 2048  # the search takes d² memory


def scale_effects(state: State) -> tuple[Tensor, Tensor]:
    """How much variance coordinate j explains in the log of the local scale along i, as ``[*batch, j, i]``.

    Also returns what chance alone would explain, ``[*batch, 1, i]``.
    """
    # The size of a gradient is the inverse of a local scale.
    signal = state.position if state.target_gradient is None else state.target_gradient.nan_to_num(0.0, 0.0, 0.0)
    size = (signal - signal.median(0).values).abs()
    log_size = (size + 1e-2 * size.median(0).values + 1e-30).log()
    effects = outer_mean(_scores(state.position), log_size - log_size.mean(0)).square()
    effects.diagonal(dim1=-2, dim2=-1).zero_()
    return effects, log_size.var(0).unsqueeze(-2) / len(log_size)


def has_funnel(state: State) -> Tensor:
    """Whether, across these draws, one coordinate changes the scale of another severalfold. Shape ``[*batch]``."""
    if len(state.position) < 32 or state.position.shape[-1] > _MOST_DIMENSIONS:
        return torch.zeros_like(state.log_target[0], dtype=torch.bool)
    effects, chance = scale_effects(state)
    return (effects > 0.2 + 12 * chance).flatten(-2).any(-1)


def find_pivots(state: State) -> list[int]:
    """The coordinates that must be held fixed if the rest are to look Gaussian, in any batch element."""
    d = state.position.shape[-1]
    effects, chance = scale_effects(state)
    effects = effects - 2 * chance
    # A coordinate whose square predicts another's position bends the target, as in a banana.
    scores = _standardize(state.position)
    square = scores.square()
    bends = outer_mean(_standardize(square - (square * scores).mean(0) * scores), scores).square()
    effects = effects + bends.masked_fill(bends < _LEAST_BEND, 0)
    least = _LEAST_EFFECT + 8 * d**0.5 * chance.mean(-1)
    pivots: list[int] = []
    while len(pivots) < d - 1:
        excess, pivot = (effects.sum(-1) - least).reshape(-1, d).amax(0).max(0)
        if not excess > 0:
            break
        pivots.append(int(pivot))
        effects[..., pivots[-1]] = effects[..., pivots[-1], :] = 0
    return pivots


def _scores(position: Tensor) -> Tensor:
    """Standardised ranks, which one wild draw cannot sway."""
    order = position.argsort(0)
    ranks = torch.arange(len(order)).to(position).reshape(-1, *[1] * (order.ndim - 1)).expand_as(order)
    return _standardize(torch.empty_like(position).scatter(0, order, ranks))


def _standardize(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).nan_to_num(0.0, 0.0, 0.0)
