"""The log evidence of any target, to a requested error, with nothing to tune."""

import os
from dataclasses import dataclass, replace
from functools import partial

from torch.distributions.constraints import Constraint

from ..annealing.engine import Trace
from ..annealing.setup import prepare
from ..core.densities import Proposal, Target
from ..core.samples import WeightedSamples
from ..kernels.custom import Transition
from ..kernels.kernel import Kernel
from ..runtime.arguments import check_count, check_positive
from ..runtime.progress import progress_bar
from ..runtime.seeds import seeded
from ..runtime.torch_modes import evaluating, sampling_mode
from ..targets.budget import Budget, Cost, cost_of
from ..targets.checks import MOST_EVALUATIONS, check_path, unchecked
from ..targets.float64 import in_float64
from .call_log import CallLog
from .evidence_verdict import judge_answer
from .final_run import Answer
from .planner import Planner
from .without_gradient import try_thrifty

_MOST_EVALUATIONS = 30_000_000
_MOST_WORK = 3_000_000_000  # evaluations times the numbers in one draw
_LEAST_BUDGET = 1000
_CHUNK_NUMBERS = 2**23  # that the target allocates for a chunk: 64 MB in float64, and as much again for a gradient
# A CPU is quickest on chunks that stay in its cache, unless they are so small that the fixed cost of a call shows,
# or that the target's data are read for only a few draws.
_CACHED_NUMBERS, _FIXED_COSTS, _FEWEST_DRAWS = 2**19, 8, 512
_PROBES = 4  # evaluations that ``prepare`` may make


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EvidenceSamples(WeightedSamples):
    """:class:`WeightedSamples`, and how :func:`evidence` came by them.

    Attributes:
        method: What the pilots chose, in words for people; the wording may change.
        evaluations: How much of the budget was spent, the pilots included.
        trace: What happened at each step, if the method was annealing.
    """

    method: str
    evaluations: int
    trace: Trace | None
    _fitted: bool = False  # whether the draws came from a fit, and so owe nothing to the sampler of ``initial``


def evidence(
    target: Target,
    initial: Proposal,
    *,
    stderr: float = 0.05,
    budget: int | None = None,
    kernel: Kernel | Transition | None = None,
    support: Constraint | None = None,
    chunk_size: int | None = None,
    checks: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> EvidenceSamples:
    r"""Estimate :math:`\log Z = \log \int \exp(\text{target}(x)) \, dx` to a standard error of ``stderr``.

    Pilots search for modes, fit proposals, check them against particles found without them, and choose between
    importance sampling, annealing and nested sampling. Their draws are thrown away, and a final run gives the answer.
    With no gradient, a thrifty path that learns from every evaluation is tried first.
    A mode that no draw from ``initial`` comes near cannot be counted, and no verdict can see that it is missing.

    Args:
        target: A distribution, or a callable from ``[n, *batch, *event]`` to unnormalised log densities. For a
            Bayesian model, it is the log prior plus the log likelihood.
        initial: A distribution whose draws reach every mode, such as the prior. It gives the shapes, the dtype and
            the device.
        stderr: The standard error to reach, in nats. If the budget is too small for it, the report says so.
        budget: The most draws at which to evaluate the target, of which the pilots may take half. By default 30
            million, or 3 billion divided by the numbers in one draw if that is less.
        kernel: As in :func:`ais`. One that you write is always used, by annealing from ``initial``.
        support: The target's support. By default, that which the target declares, or else that of ``initial``.
        chunk_size: The most draws that the target sees at once. By default 4,096 divided by the batch size, or as
            many as make it allocate 8 million numbers if that is fewer. A CPU may get fewer still, to suit its cache.
        checks: As in :func:`importance_sample`. Their evaluations, and any second run, count against the budget.
        checkpoint: A file in which to save the target's values as they come. If it exists, the run resumes from it.
            A gradient is then not used.
        seed: Makes the call repeatable, and leaves torch's generator alone.
        progress: Whether to count the evaluations on a terminal.

    Example:
        >>> from torch.distributions import Gamma, Poisson
        >>> prior, counts = Gamma(2.0, 1.0), torch.tensor([3.0, 5.0, 4.0])
        >>> result = tis.evidence(lambda r: prior.log_prob(r) + Poisson(r[:, None]).log_prob(counts).sum(1), prior)
        >>> bool((result.log_evidence.value + 6.613).abs() < 0.05), result.report.verdict
        (True, 'reliable')
    """
    check_positive("stderr", stderr)
    if budget is not None:
        check_count("budget", budget, least=_LEAST_BUDGET)
    bar = progress_bar(None, "evidence", unit=" evaluations", enabled=progress)
    log = None if checkpoint is None else CallLog(checkpoint, seed)
    with bar, seeded(log.seed if log else seed), evaluating(target, initial), sampling_mode():
        path, chosen = prepare(
            target, initial, kernel, support=support, chunk_size=chunk_size, whiten=False, checks=checks
        )
        batch = path.initial.batch_shape.numel()
        size = batch * path.initial.event_shape.numel()
        total = budget or max(min(_MOST_EVALUATIONS, _MOST_WORK // size), _LEAST_BUDGET)
        path.chunk_size = chunk_size or max(4096 // batch, 64)
        path.budget = account = Budget(total - MOST_EVALUATIONS, _PROBES, bar.update)
        target = path.target  # which the checks may have put in float64
        first = try_thrifty(path, chosen, stderr, log, bar, default_kernel=kernel is None)
        if first.draws is None:
            cost = cost_of(partial(path.probe, gradients=False), position := path.draw_positions(3))
            path.chunk_size = chunk_size or min(path.chunk_size, _chunk_size(cost, on_cpu=position.is_cpu))
            answer = Planner(path, first.kernel, stderr, cost.work, first.learnt).run()
        else:
            answer = Answer.of(first.method, first.draws, stderr, fitted=first.fitted)
        draws, log_evidence, method = answer.draws, answer.log_evidence, answer.method
        # The checks keep to their own allowance, and must see the target itself and not its saved values.
        account.limit, path.target = account.spent + total, target
        samples = path.coordinates.to_samples(draws.position)[0]
        report = judge_answer(answer, stderr, path, first, total)
        checked = check_path(path, samples, draws.weights, log_evidence) if checks else unchecked(report.ess)
        left = total - account.spent if budget else total
        if checked.needs_float64 and left >= _LEAST_BUDGET:
            file = None if log is None else f"{log.file}.float64"
            same = partial(evidence, stderr=stderr, kernel=kernel, support=support, chunk_size=chunk_size)
            again = same(in_float64(target), initial, budget=left, checkpoint=file, progress=progress)
            return replace(again, evaluations=again.evaluations + account.spent)
        report = report.with_findings(*checked.findings)
    return EvidenceSamples(
        samples,
        draws.weights,
        log_evidence,
        report,
        method=method,
        evaluations=account.spent,
        trace=draws.trace,
        _fitted=answer.fitted,
    )


def _chunk_size(cost: Cost, *, on_cpu: bool) -> int:
    most = max(_CHUNK_NUMBERS // cost.work, 1)
    quickest = max(max(_CACHED_NUMBERS, _FIXED_COSTS * cost.fixed) // cost.work, _FEWEST_DRAWS)
    return min(quickest, most) if on_cpu else most
