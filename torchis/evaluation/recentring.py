"""The pilot of the default method: a few chains explore each posterior, and the start is moved to where they went.

A Gaussian that is fitted to gradients near a mode sits at the narrow end of a skewed posterior, and can be a standard
deviation from its mean. From there few chains reach the wide end, and each that does has a huge weight.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..approximation.gaussian_fit import stretched
from ..core.medians import nanmedian
from ..kernels.kernel import Tuning
from ..kernels.split_hmc import SplitHMC
from ..targets.whitening import Whitening, outer_mean
from .mode_problems import ModePath, ModeProblems
from .search_starts import FEW_DIMENSIONS

# These were chosen by trial, on half of the reference model's images and on the models of experiments/studies.
LONGEST_STEP = 1.3
_ACCEPTANCE = 0.8  # it is high because a refusal turns a chain back
_CHAINS, _FRESH_DRAWS = 8, 24
_SETTLING_MOVES = 3  # which tune the step, and are not averaged
_MOVES, _LONG_MOVES = 4, 10  # more repay their cost only for a full covariance in many dimensions
_ALONG_SHIFT, _ALONG_RESIDUALS = 0.6, 0.4  # shares of their outer products that are added to the covariance
_LARGEST_RESIDUAL = 0.5  # mean square. A chain that is stuck at a wall must not set the covariance alone.


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each problem: the step size at the posterior, and the symmetric KL divergence from the start to it."""

    step_size: Tensor
    divergence: Tensor


def explore(problems: ModeProblems, nonlinearity: Tensor) -> tuple[ModeProblems, Forecast]:
    """The problems with better starts, and what annealing will meet from those. The chains are then thrown away.

    ``nonlinearity``, ``[examples, modes]``, is the fits' own estimate of the divergence.
    """
    path, kernel, start = ModePath(problems), SplitHMC(), problems.whitening
    moves = _LONG_MOVES if start.dense and start.mean.shape[-1] > FEW_DIMENSIONS else _MOVES
    state, _ = path.start(_CHAINS)
    step_size = torch.full_like(state.log_target[0], LONGEST_STEP)
    positions, gradients = state.position.new_empty(2, moves, *state.position.shape)
    values = torch.empty_like(positions[..., 0])
    for turn in range(-_SETTLING_MOVES, moves):
        move = kernel._move(state, path, 1.0, Tuning(step_size))
        state, gain = move.state, 0.8 / max(turn, 1) ** 0.5
        step_size = (step_size * (gain * (move.acceptance.mean(0) - _ACCEPTANCE)).exp()).clamp(max=LONGEST_STEP)
        if turn >= 0:
            positions[turn], gradients[turn], values[turn] = state.position, state.gradient(1.0), state.log_target
    moved = replace(problems, whitening=recentred(start, positions, gradients))
    white = moved.whitening.whiten(start.color(positions.flatten(0, 1)))
    after = values.flatten(0, 1) + moved.whitening.log_det - start.log_det - path.initial.log_prob(white)
    before = ModePath(moved).log_ratio(path.initial.sample(torch.Size([_FRESH_DRAWS])))
    climbed = (after.mean(0) - nanmedian(before)).clamp(min=0)
    return moved, Forecast(step_size, (climbed + nonlinearity[problems.example, problems.mode]) / 2)


def recentred(start: Whitening, positions: Tensor, gradients: Tensor) -> Whitening:
    """``start``, moved to the mean of chains ``[moves, chains, batch, d]`` that are in its coordinates.

    The gradient has mean zero, and under the start it would cancel the position, so it serves as a control variate.
    The shift shrinks as far as the chains disagree about it. A dense start also widens: along the shift, to keep the
    mode in reach, and along what the gradient did not cancel, which is where the posterior bends.
    """
    gradients = gradients.nan_to_num(0.0, 0.0, 0.0)
    residuals = positions + gradients / gradients.square().mean((0, 1, 3)).clamp(min=1).unsqueeze(-1)
    means = residuals.mean(0)
    mean, noise = means.mean(0), means.var(0).sum(-1, keepdim=True) / len(means)
    shift = (mean * (1 - noise / mean.square().sum(-1, keepdim=True)).clamp(min=0)).nan_to_num(0.0, 0.0, 0.0)[None]
    centre = start.color(shift)[0]
    if not start.dense:
        return Whitening(centre, start.scale)
    residuals = (positions + gradients).flatten(0, 1)
    residuals = residuals - residuals.mean(0)
    residuals = residuals / (residuals.square().mean(-1, keepdim=True) / _LARGEST_RESIDUAL).sqrt().clamp(min=1)
    growth = _ALONG_SHIFT * outer_mean(shift, shift) + _ALONG_RESIDUALS * outer_mean(residuals, residuals)
    return stretched(start, centre, torch.diag_embed(torch.ones_like(centre)) + growth)
