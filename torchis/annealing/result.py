"""The result of an annealing run, and the verdict on it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.estimate import Estimate
from ..core.report import Finding, Report
from ..core.samples import WeightedSamples
from ..core.verdict import summarize
from ..core.weights import Weights
from .engine import Trace

# Below this ESS the standard error itself is a guess. A handful of chains are held to a share of their number.
_LEAST_ESS = 20
_LEAST_ESS_SHARE = 0.25
_LARGEST_STDERR = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class AnnealedSamples(WeightedSamples):
    """:class:`WeightedSamples`, and in ``trace`` the ESS, acceptance and divergences at each step."""

    trace: Trace


def judge_chains(weights: Weights, log_evidence: Estimate, acceptance: Tensor) -> Report:
    """Judge independent annealing chains by their standard error, their ESS and whether they moved."""
    report = summarize(weights)
    empty = report.ess == 0
    degenerate = (report.ess < min(_LEAST_ESS, _LEAST_ESS_SHARE * weights.n)) | (log_evidence.stderr > _LARGEST_STDERR)
    return report.with_findings(
        Finding(
            "no_mass",
            "every chain has zero weight",
            cause="no draw from the start fell where the target has mass",
            cure="move or widen the start",
            where=empty,
        ),
        Finding(
            "too_few_draws",
            "cannot assess the error",
            cause="there are fewer than 4 chains",
            cure="run more chains",
            where=torch.full_like(empty, weights.n < 4),
            severity="unknown",
        ),
        Finding(
            "low_ess",
            "a few chains carry nearly all the weight, so the estimate may be low by more than its error",
            cause="the annealing is too fast for the distance from the start to the target",
            cure="take more steps, or start closer",
            where=degenerate & ~empty & (weights.n >= 4),
        ),
        Finding(
            "low_acceptance",
            "under 5% of the moves were accepted",
            cause="the step size is too large, or the gradient is wrong",
            cure="leave step_size unset, so that it is tuned",
            where=(acceptance < 0.05) & ~empty & (report.cv > math.sqrt(0.1)),
        ),
    )
