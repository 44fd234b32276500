r"""Every draw at which a target was evaluated, weighted against the mixture of all the proposals so far.

With :math:`n_j` draws from :math:`q_j`, the weight of a draw is :math:`p / \sum_j (n_j / N) q_j`, whichever proposal
made it (Cornuet, Marin, Mira and Robert, 2012). The archive can then stand for any tempered target
:math:`q_0^{1 - \beta} p^\beta` with no further evaluation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.shapes import fill_from_chunks
from ..core.weights import Weights
from .student_mixture import StudentMixture

_BLOCK = 2**18  # numbers in the largest temporary


@dataclass(frozen=True, eq=False)
class Round:
    """Draws ``[n, d]`` from ``proposal``, or from the initial distribution if that is None. All in float64."""

    proposal: StudentMixture | None
    position: Tensor
    log_target: Tensor
    log_initial: Tensor

    def log_proposal(self, position: Tensor, log_initial: Tensor) -> Tensor:
        return log_initial if self.proposal is None else log_mixture(self.proposal, position)

    @property
    def log_weights(self) -> Tensor:
        """Against this round's own proposal."""
        return _ratio(self.log_target, self.log_proposal(self.position, self.log_initial))

    def share_above(self, fit: StudentMixture, log_evidence: float, nats: float) -> float:
        """This round's estimate of the mass, over the evidence, where the target is that much higher than ``fit``."""
        above = _ratio(self.log_target, log_mixture(fit, self.position)) > log_evidence + nats
        return float((self.log_weights[above] - log_evidence).exp().sum()) / len(above)


class Archive:
    """The rounds so far, with their draws laid end to end."""

    position: Tensor
    log_target: Tensor
    log_initial: Tensor
    _log_cover: Tensor  # the log of Σ n_j q_j

    def __init__(self) -> None:
        self.rounds: list[Round] = []

    def add(self, new: Round) -> None:
        def cover(by: Round, position: Tensor, log_initial: Tensor) -> Tensor:
            return by.log_proposal(position, log_initial) + math.log(len(by.position))

        earlier = [self._log_cover.logaddexp(cover(new, self.position, self.log_initial))] if self.rounds else []
        self.rounds.append(new)
        own = torch.stack([cover(part, new.position, new.log_initial) for part in self.rounds]).logsumexp(0)
        self._log_cover = torch.cat([*earlier, own])
        self.position = torch.cat([part.position for part in self.rounds])
        self.log_target = torch.cat([part.log_target for part in self.rounds])
        self.log_initial = torch.cat([part.log_initial for part in self.rounds])

    def last(self, rounds: int) -> Round:
        """So many of the latest rounds, which share a proposal, as one."""
        n = sum(len(part.position) for part in self.rounds[-rounds:])
        return Round(self.rounds[-1].proposal, self.position[-n:], self.log_target[-n:], self.log_initial[-n:])

    def log_weights(self, beta: float = 1.0) -> Tensor:
        """For the target at the inverse temperature ``beta``. Where the target is zero they are zero, even at 0."""
        tempered = self.log_target if beta == 1 else (1 - beta) * self.log_initial + beta * self.log_target
        return _ratio(tempered, self._log_cover - math.log(len(self.position)))

    def next_beta(self, beta: float, ess: float) -> float:
        """How far the inverse temperature can rise from ``beta`` before the ESS first falls below ``ess``."""

        def enough(trial: float) -> bool:
            return bool(Weights(self.log_weights(trial), validate=False).ess >= ess)

        if not enough(beta):
            return beta
        log_ratio = _ratio(self.log_target, self.log_initial)
        log_ratio = log_ratio[log_ratio.isfinite()]
        # The ESS need not fall steadily, so it is followed by doubling, from where the weights have hardly moved.
        high = min(2 * beta or 0.1 / max(float(log_ratio.amax() - log_ratio.median()), 0.1), 1.0)
        while enough(high):
            if high == 1:
                return 1.0
            beta, high = high, min(2 * high, 1.0)
        for _ in range(8):
            middle = (beta + high) / 2
            beta, high = (middle, high) if enough(middle) else (beta, middle)
        return beta

    def variance_under(self, proposal: StudentMixture) -> float:
        """The variance of one weight over its mean, were ``proposal`` to be drawn from."""
        log_weights = self.log_weights()
        log_mean = log_weights.logsumexp(0) - math.log(len(log_weights))
        under = _ratio(self.log_target, log_mixture(proposal, self.position)) - log_mean
        return max(float((log_weights.log_softmax(0) + under).logsumexp(0).exp()) - 1, 0.0)


def log_mixture(mixture: StudentMixture, position: Tensor) -> Tensor:
    """The mixture's log density, in bounded memory."""
    rows = max(_BLOCK // mixture.whitening.mean.numel(), 1)
    return fill_from_chunks((mixture.log_parts(block).logsumexp(-1) for block in position.split(rows)), len(position))


def _ratio(log_top: Tensor, log_bottom: Tensor) -> Tensor:
    return (log_top - log_bottom).nan_to_num(-math.inf, -math.inf, -math.inf)
