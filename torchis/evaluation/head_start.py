r"""Chains that begin part of the way along the path, by importance resampling.

Up to some inverse temperature β, the weights :math:`(p / q)^\beta` of plain draws are tame. Such draws are independent
and need no gradient, so they cover that stretch at far less cost than moves do. Each chain picks its start from
candidates of its own, and takes their mean weight. The chains then stay independent, and each is unbiased.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.resampling import take
from ..targets.path import State
from .mode_problems import ModePath, ModeProblems


class HeadStart(ModePath):
    """The path from ``beta`` onwards. Each chain's candidates are so many ``pairs`` of opposite draws."""

    def __init__(self, problems: ModeProblems, beta: float, pairs: int) -> None:
        super().__init__(problems)
        self.beta, self._pairs = beta, pairs

    def start(self, n: int) -> tuple[State, Tensor]:
        candidates = self._candidates(n, self._pairs)
        picked, log_sum = _pick(*next(candidates))
        for white, log_weights in candidates:
            picked, log_sum = _pick(torch.cat([picked[None], white]), torch.cat([log_sum[None], log_weights]))
        return self.evaluate(picked), log_sum.double() - math.log(2 * self._pairs)

    def leave(self, state: State) -> Tensor:
        """The log-weight of the way back from ``beta`` to the start, on which each chain is one of its candidates."""
        log_sum = (self.beta * state.log_ratio).logaddexp(self.beta * self.log_ratio(-state.position))
        for _, log_weights in self._candidates(len(log_sum), self._pairs - 1):
            log_sum = log_sum.logaddexp(log_weights.logsumexp(0))
        return math.log(2 * self._pairs) - log_sum

    def _candidates(self, n: int, pairs: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Draws ``[candidates, n, batch, d]`` and their log-weights, about a chunk at a time."""
        size = max(self._exact.draws_at_once // (2 * n), 1)
        for done in range(0, pairs, size):
            white = self.initial.sample(torch.Size([min(size, pairs - done), n]))
            white = torch.cat([white, -white])
            yield white, self.beta * self.log_ratio(white.flatten(0, 1)).unflatten(0, (-1, n))


def _pick(white: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """One candidate for each chain, with a chance in proportion to its weight, and the log of their sum."""
    race = log_weights - torch.empty_like(log_weights).exponential_().log()
    return take(white, race.argmax(0, keepdim=True))[0], log_weights.logsumexp(0)
