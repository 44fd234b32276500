"""The per-example result of an evaluation, and its verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from ..annealing.chain_verdict import chain_findings
from ..core.estimate import Estimate, log_mean_estimate
from ..core.report import Finding, Report
from ..core.verdict import summarize
from ..core.weights import Weights
from ..runtime.arguments import check_values
from ..runtime.waits import any_of, holds
from .chains import Chains

# By Markov's inequality, an unbiased estimate of p(x) is this many nats too high at most once in fifty tries.
_DISAGREEMENT = 4.0
_WORST_ERROR = 4  # times the one asked for, which runs are sized to reach only on average


@dataclass(frozen=True, eq=False, repr=False)
class MarginalLikelihood:
    """log p(x) of each example with its Monte Carlo error, and the verdict on each. Both have shape ``[examples]``.

    Attributes:
        posterior: If ``posterior_draws`` was given, equally weighted draws of each site, ``[draws, examples, *event]``.
            The one site of a :class:`VAE` is ``"z"``.
    """

    log_evidence: Estimate
    report: Report
    posterior: dict[str, Tensor] | None = None

    @property
    def mean(self) -> Estimate:
        """The mean over the examples. Its error is that of a sample of examples, and includes the Monte Carlo error."""
        values, errors = self.log_evidence.value, self.log_evidence.stderr
        if len(values) == 1:
            return replace(self.log_evidence, value=values[0], stderr=errors[0])
        return mean_over_examples(values)

    def __repr__(self) -> str:
        reliable = self.report.reliable
        return f"MarginalLikelihood(mean={self.mean}, {int(reliable.sum())} of {len(reliable)} examples reliable)"


def mean_over_examples(values: Tensor) -> Estimate:
    """The mean of one value for each example, and its standard error."""
    n = len(values)
    stderr = values.std() / math.sqrt(n) if n > 1 else values.new_tensor(math.inf)
    return Estimate(values.mean(), stderr.nan_to_num(math.inf, math.inf), degrees_of_freedom=n - 1)


def judge(chains: Chains, stderr: float | None) -> MarginalLikelihood:
    """The estimate and verdict from annealing chains that were meant to reach ``stderr``."""
    weights = Weights(chains.log_weights, validate=False)
    estimate = log_mean_estimate(weights)
    # The weights are skewed: a run that missed the rare large one is low, and also looks more precise than it
    # is. The pilot's forecast has no such luck, so an error below it is met halfway.
    seen = estimate.stderr.square()
    estimate = replace(estimate, stderr=seen.maximum((seen + chains.variance) / 2).sqrt())
    findings = (
        *chain_findings(weights, estimate, chains.acceptance),
        Finding(
            "starts_disagree",
            "other draws found much more mass than the chains did",
            cause="the chains missed a mode",
            cure="take more steps and chains",
            where=chains.log_cross_check > estimate.value + 3 * estimate.stderr + _DISAGREEMENT,
        ),
        Finding(
            "stderr_not_reached",
            "the standard error is over four times the one asked for",
            cause="the posterior is far from any Gaussian, or a rare chain found much more mass",
            cure="ask for a smaller stderr, or give steps",
            where=estimate.stderr.isfinite() & (estimate.stderr > _WORST_ERROR * (stderr or math.inf)),
        ),
    )
    faults = [~(weights.log < math.inf).all(0), *(finding.where for finding in findings)]
    broken, *found = [False] * len(faults) if holds(~torch.stack(faults)) else any_of(*faults)
    if broken:  # no chain ever moves to such a point
        check_values("target at the initial draws", weights.log, cure="Return -inf where it is zero.")
    return MarginalLikelihood(estimate, replace(summarize(weights), findings=tuple(compress(findings, found))))


def concatenate(parts: Sequence[MarginalLikelihood]) -> MarginalLikelihood:
    """The results of consecutive blocks of examples, as one."""
    estimates, reports = [part.log_evidence for part in parts], [part.report for part in parts]

    def joined(objects: Sequence[object], *names: str) -> dict[str, Tensor]:
        return {name: torch.cat([getattr(each, name) for each in objects]) for name in names}

    def where(report: Report, code: str) -> Tensor:
        none = torch.zeros_like(report.ess, dtype=torch.bool)
        return next((finding.where for finding in report.findings if finding.code == code), none)

    kinds = {finding.code: finding for report in reports for finding in report.findings}
    findings = tuple(replace(f, where=torch.cat([where(r, code) for r in reports])) for code, f in kinds.items())
    figures = joined(reports, "ess", "max_weight", "cv", "entropy", "pareto_k")
    return MarginalLikelihood(
        replace(estimates[0], **joined(estimates, "value", "stderr")),  # type: ignore[arg-type]
        replace(reports[0], findings=findings, **figures),  # type: ignore[arg-type]
        None if parts[0].posterior is None else _joined_sites([part.posterior or {} for part in parts]),
    )


def _joined_sites(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    layouts = [{name: list(draws.shape[2:]) for name, draws in part.items()} for part in parts]
    if other := next((layout for layout in layouts if layout != layouts[0]), None):
        odd = sorted({*layouts[0], *other}, key=lambda name: other.get(name) == layouts[0].get(name))[0]
        raise ValueError(
            f"site {odd!r} differs between blocks of examples, so its posterior draws cannot be joined. Pad all the "
            "examples to one length and run every step, or evaluate each length by itself."
        )
    return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}


def exact_where(empty: Tensor, result: MarginalLikelihood) -> MarginalLikelihood:
    """``result``, with log p = 0 and no findings for the examples of which nothing was observed."""
    old, findings = result.log_evidence, [replace(f, where=f.where & ~empty) for f in result.report.findings]
    estimate = replace(old, value=old.value.masked_fill(empty, 0), stderr=old.stderr.masked_fill(empty, 0))
    return replace(result, log_evidence=estimate, report=replace(result.report, findings=()).with_findings(*findings))
