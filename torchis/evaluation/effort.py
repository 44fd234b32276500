"""How much work each annealing problem gets, and how it is divided between candidates for the start and moves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .chains import Settings
from .mode_problems import ModeProblems, Start
from .recentring import LONGEST_STEP, Forecast

# Where no other reason is given, these were chosen by trial on half of the reference model's images, the models of
# experiments/studies and the cases of tests/evaluation.
_MOST_STEPS = 20_000
_FEWEST_DIMENSIONS, _LEAST_STEPS_IN_FEW_DIMENSIONS = 4, 16  # there a forecast most often misses a rare, deep place
_MAIN_SHARE = 0.7  # of a posterior's mass. A mode with less may take half the steps,
_LEAST_GROUP = 16  # if there are enough such modes to repay the fixed cost of a batch.
# Nats from start to posterior, past which the effort stops growing; but spread over many dimensions, so much for each
# still takes an effort in proportion.
_HARDEST, _HARDEST_A_DIMENSION = 8.0, 0.1
_MOST_SUBSTEPS = 4
_CANDIDATE_SPREAD = 1.0  # the variance of the candidates' log-weights, which sets where the moves take over
_WIDEST_SPREAD = 3.0  # past this the weights' tail is too heavy for its variance to say what error a sample has
_PAIR_COST = 1.15  # in gradients, of a pair of candidates
_MOST_PAIRS, _SPARE_PAIRS = 2.0, 0.5  # for each step, and for each of a run that is longer than the forecast asks
_LAST_STRETCH = 1.2  # how much harder it is than the rest of the path
# With no stderr given: the range of errors to aim at, and the gradients that an example may take to lower its own.
# So many, and the fit, take somewhat less time than 5,000 draws for the bound.
_DEFAULT_ERRORS = 0.09, 0.04
_AFFORDABLE = {"float32": 1800, "bfloat16": 2200}
_LONG_RUN = 2.0  # times the affordable gradients


@dataclass(frozen=True)
class _Trust:
    """How far a kind of fit, and the forecast made from it, is relied on.

    Attributes:
        least_steps: However easy the forecast.
        latest_start: The moves always have the last stretch, since only they reach a ridge beyond the start's tails.
        budget: The share of the affordable gradients that the fit leaves.
        relief: The share of its forecast length to which a long run may be shortened.
    """

    least_steps: int
    latest_start: float
    budget: float
    relief: float


_FULL_RANK = _Trust(least_steps=8, latest_start=0.65, budget=1.0, relief=1.0)
# A fit of low rank leaves wide directions out, which candidates do not reach. From a late start, the errors on the
# reference ladder were nearly half as large again as those stated, so the moves go almost the whole way. The ladders
# of experiments/studies had about half the forecast variance.
_LOW_RANK = _Trust(least_steps=16, latest_start=0.05, budget=0.65, relief=0.5)


@dataclass(frozen=True, eq=False)
class Effort:
    """The plan for a block of problems.

    Attributes:
        steps: For each problem. ``lengths`` is the host's copy.
        variance: That is foreseen for the log of each problem's mean weight.
        first_beta: Where the chains start.
        pairs: Of candidates for a chain's start, for each of its steps.
        substeps: Of a move.
    """

    steps: Tensor
    lengths: list[int]
    variance: Tensor
    first_beta: float
    pairs: float
    substeps: int


def allot(problems: ModeProblems, forecast: Forecast, share: Tensor, settings: Settings) -> Effort:
    """The effort for problems that hold ``share`` of their examples' mass."""
    joint, part = problems.joint, share / share.sum()
    trust = _FULL_RANK if joint.whitening is None else _LOW_RANK
    hardest = max(_HARDEST, _HARDEST_A_DIMENSION * joint.coordinates.dim)
    divergence = forecast.divergence.nan_to_num(_HARDEST, hardest)
    divergence = divergence.clamp(Start(problems.whitening.mean).divergence_from_gaussian, hardest)
    substeps = (LONGEST_STEP / forecast.step_size.median()).round().clamp(1, _MOST_SUBSTEPS)
    beta = (_CANDIDATE_SPREAD / (part * divergence.square()).sum().sqrt()).sqrt().clamp(max=trust.latest_start)
    # A chain's weight has variance drawing / pairs + moving / steps. The first is that of log-normal weights. The
    # second is the divergence that is left, times the moves that a chain takes to forget where it was. That time is
    # about 1 for a Gaussian, and grows in step with the divergence.
    drawing = (beta.square() * divergence).clamp(max=_WIDEST_SPREAD).expm1() / 2
    moving = _LAST_STRETCH * (1 - beta).square() * divergence * (1.25 + divergence.clamp(max=_HARDEST))
    pairs = ((part * drawing).sum() / (part * moving).sum() * 2 * substeps / _PAIR_COST).sqrt().clamp(max=_MOST_PAIRS)
    affordable = trust.budget * _AFFORDABLE[joint.precision] * len(joint) / (2 * substeps + _PAIR_COST * pairs)
    steps = needed = _lengths(drawing / pairs + moving, share, settings, affordable / settings.chains, trust.relief)
    if settings.steps is None:
        few = joint.coordinates.dim <= _FEWEST_DIMENSIONS
        steps = steps.clamp(min=_LEAST_STEPS_IN_FEW_DIMENSIONS if few else trust.least_steps)
    pairs = (pairs * needed.sum() / steps.sum()).maximum(pairs.clamp(max=_SPARE_PAIRS))
    *lengths, first_beta, ratio, leaps = torch.cat([steps, torch.stack([beta, pairs, substeps])]).tolist()
    variance = (drawing / pairs + moving) / (settings.chains * steps)
    return Effort(steps, [int(length) for length in lengths], variance, first_beta, ratio, int(leaps))


def _lengths(
    difficulty: Tensor, share: Tensor, settings: Settings, affordable: Tensor | float, relief: float = 1.0
) -> Tensor:
    """The number of steps for each problem. ``affordable`` is a budget for their sum.

    One forecast is noisy, and a run that is too short costs far more than one too long saves. So all take the length
    that suits the block, and twice that for each factor of four by which their own need is greater: the square root
    gives the least mean squared error for the time.
    """
    if settings.steps is not None:
        return torch.full_like(share, settings.steps)
    needed = difficulty / (settings.chains * settings.stderr**2)
    common = (needed * share).sum() / share.sum()
    level = ((needed * share.sqrt() / common).log2() / 2).trunc().clamp(min=-1)
    level = level.masked_fill((level == 0) & (share < _MAIN_SHARE), -1)
    level = level.where((level < 0).sum() >= _LEAST_GROUP, level.clamp(min=0))
    if settings.budgeted:
        least, most = (common * (settings.stderr / error) ** 2 for error in _DEFAULT_ERRORS)
        each = affordable / (2**level).sum()
        common = most.minimum(each).maximum((_LONG_RUN * each).clamp(relief * least, least))
    return (common * 2**level).ceil().clamp(max=_MOST_STEPS)
