"""The rules that turn weights into a verdict."""

import math

import torch
from torch import Tensor

from .pareto import psis
from .report import Finding, Report
from .weights import Weights, WeightsLike, as_weights


def summarize(weights: Weights, *, pareto_k: Tensor | None = None) -> Report:
    """A report with the figures of ``weights`` and no findings, for a method to add its own."""
    weights = weights.detach()
    ess = weights.ess
    return Report(
        n=weights.n,
        ess=ess,
        max_weight=weights.max_weight,
        cv=weights.cv,
        entropy=weights.entropy,
        pareto_k=torch.full_like(ess, math.nan) if pareto_k is None else pareto_k,
    )


def diagnose(weights: WeightsLike) -> Report:
    """Judge a large sample of independent weights by its ESS and the shape of its tail."""
    weights = as_weights(weights).detach()
    report = summarize(weights, pareto_k=psis(weights).k)
    return report.with_findings(
        Finding(
            "too_few_draws",
            "cannot assess the tail of the weights",
            cause="a tail fit needs more than 20 draws",
            cure="take more draws",
            where=torch.full_like(report.ess, weights.n <= 20, dtype=torch.bool),
            severity="unknown",
        ),
        Finding(
            "low_ess",
            "the effective sample size is below n/10",
            cause="the proposal is far from the target",
            cure="adapt the proposal, or use AIS",
            where=report.ess < weights.n / 10,
        ),
        Finding(
            "heavy_tail",
            "Pareto k is above 0.7",
            cause="the proposal's tails are lighter than the target's",
            cure="use a proposal with heavier tails",
            where=(report.pareto_k > 0.7) & (report.cv > 0.01),
        ),
    )
