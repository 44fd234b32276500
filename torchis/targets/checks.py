"""The checks of a user's target and proposal, put together for the samplers to run once they have their draws.

They use a random stream of their own, and evaluate the target only at or beside draws that it has already seen.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.densities import Target, log_density, log_prob
from ..core.drawn_support import drawn_support, is_periodic
from ..core.estimate import Estimate
from ..core.lookalikes import floor_finding
from ..core.report import Finding
from ..core.resampling import take
from ..core.samples import WeightedSamples
from ..core.shapes import fill_from_chunks
from ..core.supports import confine, is_discrete
from ..core.weights import Weights
from ..runtime.seeds import aside
from .density_checks import Checked, check_density, telling_draws, tolerance_for
from .edge_checks import check_plateau, check_range, check_saturation
from .float64 import InFloat64, in_float64
from .floors import on_a_floor
from .path import Path
from .sampler_checks import check_sampler
from .support_checks import check_outcomes, check_supports

MOST_EVALUATIONS = 128  # of the target, by check_path; a sound one takes 30 to 60
_COMPANY = 4  # draws from the start, unlike the final ones, among which those are evaluated
_SAMPLER_SHARE = 2  # the sampler is tested on half as many draws as the run made, within bounds of its own
_DEEP = -50.0  # nats: above this no value is a floor, and the start need not be evaluated
_COARSE = 4  # rounding to the nearest float errs by about a quarter of eps times the value
_EXCESS = 5  # standard errors by which a distribution's integral must pass 1

Result = TypeVar("Result", bound=WeightedSamples)


def unchecked(like: Tensor) -> Checked:
    """The notice that ``checks=False`` was given, for results of the shape of ``like``."""
    notice = Finding(
        "unchecked",
        "the densities were not checked, so the verdict rests on the weights alone",
        cause="checks=False",
        cure="none is needed, if the same code has passed them",
        where=torch.ones_like(like, dtype=torch.bool),
        severity="note",
    )
    return Checked([notice])


def float64_notice(like: Tensor, name: str = "the target") -> Finding:
    """The notice that a run was made under :func:`in_float64`."""
    return Finding(
        "float64",
        f"round-off in {name} was as large as the error, so the run was made with it in float64",
        cause="large terms that cancel, or a probability of 0 or 1 that torch clamps",
        cure="none is needed, but float64 tensors and logits would be quicker",
        where=torch.ones_like(like, dtype=torch.bool),
        severity="note",
    )


def check_importance(
    target: Target,
    proposals: Sequence[Distribution],
    result: WeightedSamples,
    log_target: Tensor,
    support: Constraint | None,
    chunk_size: int | None,
) -> Checked:
    """Check importance sampling from one proposal, or from the mixture of several."""
    samples, weights, log_evidence = result.samples, result.weights, result.log_evidence
    score = partial(_score, dims=len(proposals[0].event_shape), support=support, chunk_size=chunk_size)
    index = telling_draws(weights.log)
    draws, values, log_weights = (take(tensor.detach(), index) for tensor in (samples, log_target, weights.log))
    checked = _check_target(target, score, draws, values, log_weights, log_evidence)
    # A target that sets the seed does no harm here, where all the draws are made before it is called.
    checked = replace(checked, findings=[finding for finding in checked.findings if finding.code != "reseeds"])
    if len(proposals) == 1 and not isinstance(target, Distribution):  # coverage_findings can draw from one of those
        tolerance = tolerance_for(log_evidence.stderr)
        checked = checked.plus(*check_outcomes(partial(score, target), proposals[0], draws[0], tolerance))
    crossed = len(proposals) > 1  # each is evaluated at the others' draws
    for given in proposals:
        proposal = in_float64(given) if isinstance(target, InFloat64) else given  # as in weigh
        assert isinstance(proposal, Distribution)

        def log_weight(index: Tensor, draws: Tensor, proposal: Distribution = proposal) -> Tensor:
            return score(target, draws) - log_prob(proposal, draws)

        checked = checked.plus(
            *check_sampler(proposal, weights.n // _SAMPLER_SHARE, beyond=crossed, within=drawn_support(given)),
            *check_saturation(given, samples, weights, log_evidence.stderr, log_weight),
        )
    return checked.plus(*_many_turns(target, log_evidence))


def check_path(path: Path, samples: Tensor, weights: Weights, log_evidence: Estimate) -> Checked:
    """Check a sampler that moves along ``path``, and charge its budget."""
    dims = len(path.initial.event_shape)

    def score(target: Target, draws: Tensor) -> Tensor:
        if path.budget is not None:
            path.budget.spend(len(draws))
        return _score(target, draws, dims, path.support, path.chunk_size)

    if path.budget is not None:
        path.budget.spend(path.checked_at)
    draws = take(samples, telling_draws(weights.log))
    with aside():
        others, _ = confine(path.initial.sample(torch.Size([_COMPANY])), path.support, dims)
        values = score(path.target, torch.cat([draws, others.to(draws)]))[: len(draws)]
        log_ratio = values - log_prob(path.initial, draws) if (values < _DEEP).all(0).any() else values
    checked = _check_target(path.target, score, draws, values, log_ratio, log_evidence)
    # Unlike plain weights, a chain's state must stay in the draws' dtype, whose spacing float64 then cannot mend.
    spacing = torch.finfo(values.dtype).eps * values[0].abs().nan_to_num(0, 0)
    if (spacing > _COARSE * tolerance_for(log_evidence.stderr)).any():
        checked = replace(checked, needs_float64=False)
    tolerance = tolerance_for(log_evidence.stderr)
    checked = checked.plus(*check_outcomes(partial(score, path.target), path.initial, draws[0], tolerance))
    unbounded = check_range(samples, weights)
    if path.gradients and not is_discrete(path.initial) and not any(f.where.any() for f in unbounded):
        # Only a target in torch is followed further out, where another may be slow or unsafe.
        unbounded = check_plateau(path, samples, weights)
    return checked.plus(*path.findings, *unbounded, *_many_turns(path.target, log_evidence))


def run_checked(run: Callable[[Target], tuple[Result, Checked]], target: Target, *, narrow: bool = True) -> Result:
    """The result of ``run(target)`` with its findings, from a second run in float64 if that would mend them."""
    result, checked = run(target)
    if checked.needs_float64:
        with suppress(RuntimeError):  # some operation has no float64 gradient, say; the first result has its alarm
            result, checked = run(in_float64(target, narrow=narrow))
    return replace(result, report=result.report.with_findings(*checked.findings))


def _score(target: Target, draws: Tensor, dims: int, support: Constraint | None, chunk_size: int | None) -> Tensor:
    chunks = draws.split(chunk_size or len(draws))
    return fill_from_chunks((log_density(target, chunk, dims, support=support) for chunk in chunks), len(draws))


def _check_target(
    target: Target,
    score: Callable[[Target, Tensor], Tensor],
    draws: Tensor,
    values: Tensor,
    log_ratio: Tensor,
    log_evidence: Estimate,
) -> Checked:
    values, log_ratio, empty = values.detach(), log_ratio.detach(), log_evidence.value.isneginf()
    floor = on_a_floor(partial(score, target), draws, values, log_ratio)
    if floor.any() or empty.all():  # there is no density to look at
        return Checked().plus(floor_finding(floor))
    again = isinstance(target, InFloat64)
    wide = partial(score, in_float64(target.target if isinstance(target, InFloat64) else target, narrow=False))
    tolerance = tolerance_for(log_evidence.stderr).masked_fill(empty, torch.inf)
    checked = check_density(partial(score, target), draws, values, tolerance=tolerance, wide=wide)
    if not checked.findings and not isinstance(target, Distribution):
        checked = checked.plus(*check_supports(partial(score, target), draws, values, tolerance))
    return Checked(checked.findings or [float64_notice(empty)]) if again else checked


def _many_turns(target: Target, log_evidence: Estimate) -> list[Finding]:
    if not is_periodic(target):
        return []
    finding = Finding(
        "wrong_support",
        "the target is a distribution, but its integral came out above 1",
        cause="it is periodic, and the draws cover more than one turn",
        cure="pass one turn as support=, such as constraints.interval(-math.pi, math.pi)",
        where=log_evidence.value.detach() > _EXCESS * tolerance_for(2 * log_evidence.stderr),
    )
    return [finding]
