"""Whether a fitted proposal has let go of mass that its pilots had found."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.densities import log_prob
from ..core.report import Finding
from ..core.resampling import take
from ..core.samples import WeightedSamples
from .scored_draws import Draws

_KEPT = 32  # of each round's draws. Leaving the lighter ones out can only lower the mass that is found.
# A draw is out of reach if the final run would give it this share of all the weight, and so many times the mean.
_WEIGHT_SHARE, _LEAST_RATIO = 0.1, 100
# Each round's estimate of the mass there is unbiased, so by Markov's inequality it seldom passes these by chance.
_LEAST_SHARE, _STANDARD_ERRORS = 0.05, 3


class HeaviestDraws:
    """Those of each pilot round, with their target's density and their terms of that round's estimate of Z."""

    def __init__(self) -> None:
        self._rounds: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, draws: Draws, log_weights: Tensor) -> None:
        """Keep them from one more round."""
        top, index = log_weights.topk(min(_KEPT, len(log_weights)), 0)
        log_terms = top - math.log(len(log_weights))
        self._rounds.append((take(draws.samples, index), take(draws.log_target, index), log_terms))

    def findings(self, proposal: Distribution, result: WeightedSamples) -> list[Finding]:
        """The alarm, where a round found much mass that the draws of ``proposal`` in ``result`` cannot reach."""
        samples, log_target, log_terms = map(torch.stack, zip(*self._rounds, strict=True))
        try:
            log_proposal = log_prob(proposal, samples.flatten(0, 1)).unflatten(0, samples.shape[:2])
        except (RuntimeError, ValueError):  # a flow may score only what it has just drawn
            return []
        estimate, ratio = result.log_evidence, max(_WEIGHT_SHARE * result.weights.n, _LEAST_RATIO)
        beyond = log_target - log_proposal > estimate.value + math.log(ratio)
        share = (log_terms.masked_fill(~beyond, -math.inf).logsumexp(1).amax(0) - estimate.value).exp()
        alarm = Finding(
            "missed_peak",
            "the pilot draws found mass that the fitted proposal does not reach",
            cause="the fit settled on one of several modes, or its tails are too light",
            cure='use method="em" or more components, or tis.evidence',
            where=share > (_STANDARD_ERRORS * estimate.stderr).clamp(min=_LEAST_SHARE),
        )
        return [alarm]
