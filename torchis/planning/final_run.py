"""The run that gives the answer, and its error."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..annealing.chain_verdict import judge_weights
from ..core.estimate import Estimate
from ..core.report import Report
from ..core.weights import Weights
from ..targets.budget import Budget
from .plans import Draws, Plan

_MOST_STORED = 2**26  # numbers in the samples
_MATERIAL = 0.4  # times the error asked for: the share of Z that one weight must hold to show a tail that matters
_EXTENSIONS, _GROWTH = 2, 4  # each halves the error, if the weights have a variance


@dataclass(frozen=True, eq=False)
class Answer:
    """A final run, and what the pilots can say about it.

    Attributes:
        report: The verdict of the weights.
        confirmed: Whether particles checked the plan. The error then includes the mass that it may not reach.
        fitted: As in :class:`Plan`.
        floor: A value that log Z is all but certain to exceed.
        cut_short: Whether the pilots ran out of budget.
    """

    method: str
    draws: Draws
    log_evidence: Estimate
    report: Report
    confirmed: bool = False
    fitted: bool = False
    floor: Tensor | float = -math.inf
    cut_short: bool = False

    @staticmethod
    def of(method: str, draws: Draws, stderr: float, *, confirmed: bool = False, fitted: bool = False) -> "Answer":
        """Judged for an error of ``stderr``. If ``confirmed``, only a large heavy tail is a finding."""
        log_evidence = draws.log_evidence
        report = judge_weights(draws.weights, log_evidence, wanted=stderr)
        if confirmed:
            large = report.max_weight > _MATERIAL * stderr
            findings = [replace(f, where=f.where & large) if f.code == "heavy_tail" else f for f in report.findings]
            report = replace(report, findings=()).with_findings(*findings)
        return Answer(method, draws, log_evidence, report, confirmed, fitted)

    def falls_short(self, stderr: float) -> bool:
        """Whether its error is above ``stderr``, or a heavy tail puts that error in doubt."""
        short = ((self.log_evidence.stderr > stderr) & (self.report.ess > 0)).any()
        return bool(short) or any(finding.code == "heavy_tail" for finding in self.report.findings)


def run_plan(plan: Plan, stderr: float, budget: Budget) -> Answer:
    """As many draws as the trial calls for. If a rare large weight spoils them, more are added and none is dropped."""
    most = _MOST_STORED // plan.trial.position[0].numel()

    def run(wanted: int) -> Draws:
        n, limit = max(min(wanted, budget.left // plan.cost), 1), budget.limit
        budget.limit += n * plan.cost  # a chunk that breaks the target is tried again, which must not end the run
        draws = plan.run(n)
        budget.limit = limit
        return draws

    answer = _answer(plan, run(max(min(plan.draws_for(stderr), most), plan.fewest(stderr))), stderr)
    for _ in range(_EXTENSIONS):
        weights = answer.draws.weights
        more = min((_GROWTH - 1) * weights.n, most - weights.n, budget.left // plan.cost)
        if more < weights.n / _GROWTH or not answer.falls_short(stderr):
            break
        answer = _answer(plan, _joined(answer.draws, run(more)), stderr)
    return answer


def _answer(plan: Plan, draws: Draws, stderr: float) -> Answer:
    answer = Answer.of(plan.method, draws, stderr, confirmed=plan.particle_weights is not None, fitted=plan.fitted)
    if not answer.confirmed:
        return answer
    # A long run has measured most of its frontier. What lies beyond weighs about as much as its largest weight.
    beyond, result = draws.frontier.minimum(draws.weights.max_weight), answer.log_evidence
    unreached = plan.unseen_shares(draws).maximum(beyond).clamp(min=plan.shared_frontier)
    return replace(answer, log_evidence=replace(result, stderr=result.stderr.hypot(unreached.to(result.stderr))))


def _joined(first: Draws, second: Draws) -> Draws:
    """Both runs' draws, with the trace of the second."""
    weights = Weights(torch.cat([first.weights.log, second.weights.log]))
    position, failures = torch.cat([first.position, second.position]), first.failures + second.failures
    state = first.state and second.state and first.state.join(second.state)
    return Draws(position, weights, failures, second.trace, state)
