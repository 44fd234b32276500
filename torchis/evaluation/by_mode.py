"""Annealing each mode from its Gaussian, with the effort spent where a pilot says it is needed."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..approximation.mode_search import Modes
from ..core.weights import Weights
from ..kernels.kernel import Tuning
from ..kernels.split_hmc import SplitHMC
from .chains import Chains, Settings, equally_weighted, part_of, run_chains
from .effort import Effort, allot
from .head_start import HeadStart
from .joint import Joint
from .mode_problems import ModeProblems, log_shares
from .recentring import LONGEST_STEP, explore


def anneal_by_mode(
    joint: Joint, modes: Modes, nonlinearity: Tensor, settings: Settings, exact: Tensor | None
) -> Chains:
    """Anneal each mode's part of each posterior, and add the parts up chain by chain."""
    problems, forecast = explore(ModeProblems.of(joint, modes), nonlinearity)
    place = problems.example, problems.mode
    effort = allot(problems, forecast, modes.log_mass.softmax(-1)[place], settings)
    position = None if exact is None else joint.to_position(exact)
    white = None if position is None else problems.whitening.whiten(position[None, problems.example])[0]
    parts = _anneal(problems, forecast.step_size, effort, settings, white)

    def table(values: Tensor, blank: float) -> Tensor:
        """From ``[..., problems]`` to ``[modes, ..., examples]``."""
        full = values.new_full((*values.shape[:-1], *modes.log_mass.shape), blank)
        full[..., place[0], place[1]] = values
        return full.movedim(-1, 0)

    chains = Chains.empty(settings, modes.log_mass[:, 0], joint.coordinates.event_shape.numel())
    chains.log_weights[:] = Weights._adopt(table(parts.log_weights, -math.inf)).log_sum
    shares = Weights._adopt(table(Weights._adopt(parts.log_weights).log_mean, -math.inf))
    chains.acceptance[:] = (shares.normalized * table(parts.acceptance, 0)).sum(0)
    chains.variance[:] = (shares.normalized.square() * table(parts.variance, 0)).sum(0)
    numbers = table(torch.arange(len(problems), device=joint.device), 0)
    chosen = numbers.gather(0, equally_weighted(shares.log, settings.kept_draws))
    drawn = problems.whitening.color(parts.draws.mT).take_along_dim(chosen.unsqueeze(-1), 1)
    chains.draws[:] = joint.to_samples(drawn)[0].reshape(*chosen.shape, -1).mT
    if position is not None:
        # The draw is exact for part j with probability ρ_j, and then share_j / Ẑ_j is unbiased for 1 / Z.
        inverse = log_shares(modes, position[None])[0].T + shares.log_normalized - table(parts.log_upper, math.inf)
        chains.log_upper[:] = -Weights(inverse).log_sum
    return chains


def _anneal(
    problems: ModeProblems, step_size: Tensor, effort: Effort, settings: Settings, exact: Tensor | None
) -> Chains:
    """One result for each problem."""
    parts = Chains.empty(settings, effort.variance, problems.joint.coordinates.dim)
    for length, group, shared in _groups(effort, problems):
        path = HeadStart(problems.part(group, shared), effort.first_beta, math.ceil(effort.pairs * length))
        tuning = Tuning(step_size[group], substeps=effort.substeps)
        parts.put(group, _run(path, length, tuning, settings, part_of(exact, group)))
        settings = replace(settings, logger=None)
    parts.variance[:] = effort.variance
    return parts


def _groups(effort: Effort, problems: ModeProblems) -> Iterator[tuple[int, Tensor, int]]:
    """The length, the index and the number of shared problems of each run, the commonest length first."""
    size = max(problems.joint.rows // 4, 1)
    for length, count in Counter(effort.lengths).most_common():
        index = (effort.steps != length).byte().argsort(stable=True)[:count]
        shared = effort.lengths[: problems.shared].count(length)
        for start in range(0, count, size):
            yield length, index[start : start + size], min(max(shared - start, 0), size)


def _run(path: HeadStart, steps: int, last: Tuning, settings: Settings, exact: Tensor | None) -> Chains:
    def tuning_at(beta: float) -> Tuning:
        # The force that the rotation does not cover is proportional to β.
        return replace(last, step_size=(last.step_size / beta**0.5).clamp(max=LONGEST_STEP / last.substeps))

    # A posterior's long ridges fill only as β nears 1, and slowly, so the steps are shorter there. They stop short
    # of 1, where a move would no longer change the weights.
    betas = [1 - (1 - path.beta) * (1 - step / (steps + 1)) ** 1.5 for step in range(steps + 1)]
    return run_chains(path, SplitHMC(), betas, tuning_at, settings, exact=exact, leave=path.leave)
