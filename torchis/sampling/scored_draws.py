"""Drawing from a proposal and scoring the draws, in bounded memory: the steps that every sampler here shares."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.densities import Proposal, Target, as_distribution, draw, log_density, log_prob, own_log_prob
from ..core.report import Finding
from ..core.resampling import take
from ..core.shapes import align, fill_from_chunks, join_chunks, sum_event
from ..core.weights import as_float_tensor
from ..proposals.constrained import Constrained
from ..runtime.arguments import check_count, check_values
from ..runtime.progress import progress_bar
from ..targets.float64 import InFloat64, in_float64

_CHUNK_SIZE = 4096
_BLOCK = 2**16  # draws are made in blocks of one size, so that chunk_size does not change them
_TOLERATED_LOSS = 1e-3  # of the draws: at an average weight, they would move log Z by this much


@dataclass(frozen=True, eq=False)
class Draws:
    """Samples and their proposal's log density, which is +inf (for a weight of zero) where they were ``lost``.

    ``log_target`` is there once they have been weighed.
    """

    samples: Tensor
    log_proposal: Tensor
    lost: Tensor
    log_target: Tensor


def matched(proposal: Proposal, target: Target, name: str = "proposal") -> Distribution:
    """The proposal's distribution, expanded to the batch of a target that is a distribution."""
    distribution = as_distribution(proposal, name)
    if not isinstance(target, Distribution):
        return distribution
    shapes = (
        f"target has batch shape {list(target.batch_shape)} and event shape {list(target.event_shape)}, "
        f"but {name} has {list(distribution.batch_shape)} and {list(distribution.event_shape)}."
    )
    if target.event_shape != distribution.event_shape:
        raise ValueError(f"{shapes} The events must agree: if a last axis is the event, use Independent(..., 1).")
    try:
        batch = torch.Size(np.broadcast_shapes(target.batch_shape, distribution.batch_shape))
    except ValueError:
        raise ValueError(f"{shapes} The batch shapes must broadcast.") from None
    return distribution if batch == distribution.batch_shape else distribution.expand(batch)


def propose(distribution: Distribution, n: int) -> Draws:
    """``n`` draws and their log density.

    Round-off can put a draw on the edge of the support or at infinity, where its own density is not finite. Such
    a draw is lost: it weighs zero, and another stands in its place so that no target sees it.
    """
    blocks = [_draw_block(distribution, min(_BLOCK, n - start)) for start in range(0, n, _BLOCK)]
    samples, log_proposal = map(join_chunks, zip(*blocks, strict=True))
    lost = ~log_proposal.isfinite()
    if lost.any():
        overflowed = sum_event(samples.isinf(), len(distribution.event_shape)) > 0
        cure = "Check the proposal's parameters."
        check_values("the proposal's log density", log_proposal.masked_fill(overflowed, 0).clamp(max=0), cure=cure)
        spare = take(samples, (~lost).to(torch.uint8).argmax(0, keepdim=True))
        samples = torch.where(align(lost, samples), spare, samples)
        log_proposal = log_proposal.masked_fill(lost, math.inf)
    return Draws(samples, log_proposal, lost, log_proposal.new_empty(0))


def _draw_block(distribution: Distribution, n: int) -> tuple[Tensor, Tensor]:
    if isinstance(distribution, Constrained):
        return distribution._draw_and_score(n)
    if distribution.has_rsample and hasattr(distribution, "rsample_and_log_prob"):  # a flow need not be inverted
        samples, values = distribution.rsample_and_log_prob((n,))
        return samples, as_float_tensor(values)
    samples = draw(distribution, n)
    # A user's log_prob may write in place, and a flow's needs the very tensor that it made.
    scored, samples = samples, samples.clone()
    try:
        values = own_log_prob(distribution, scored)
        if values.isfinite().all():
            return samples, as_float_tensor(values)
    except ValueError:
        pass
    overflowed = samples.isinf()
    values = as_float_tensor(log_prob(distribution, samples.masked_fill(overflowed, 1)))
    return samples, values.masked_fill(sum_event(overflowed, len(distribution.event_shape)) > 0, -math.inf)


def weigh(
    target: Target,
    distribution: Distribution,
    n: int,
    support: Constraint | None,
    chunk_size: int | None,
    *,
    progress: bool = False,
) -> tuple[Draws, Tensor]:
    """``n`` draws and their log-weights."""
    draws = propose(distribution, n)
    if isinstance(target, InFloat64):  # a prior that is the proposal too has the same round-off, which must go as well
        with suppress(RuntimeError, ValueError):  # a flow may score only the very tensor that it made
            wide = in_chunks(in_float64(distribution, narrow=False), draws.samples, chunk_size)
            draws = replace(draws, log_proposal=torch.where(wide.isfinite() & ~draws.lost, wide, draws.log_proposal))
    density = partial(log_density, target, event_dims=len(distribution.event_shape), support=support)
    log_target = in_chunks(density, draws.samples, chunk_size, progress=progress)
    cure = "If it is undefined outside some set, pass that as support=; only -inf may be non-finite."
    check_values("the target's log density", log_target, cure=cure)
    return replace(draws, log_target=log_target), log_target - draws.log_proposal


def in_chunks(
    function: Callable[[Tensor], Tensor], samples: Tensor, chunk_size: int | None, *, progress: bool = False
) -> Tensor:
    """``function(samples)``, at most ``chunk_size`` draws at a time."""
    size = _CHUNK_SIZE if chunk_size is None else check_count("chunk_size", chunk_size)
    if len(samples) <= size:
        return function(samples)
    with progress_bar(len(samples), "weighing", unit="draw", enabled=progress) as bar:

        def counted(chunk: Tensor) -> Tensor:
            values = function(chunk)
            bar.update(len(chunk))
            return values

        return fill_from_chunks(map(counted, samples.split(size)), len(samples))


def lost_draws(count: Tensor, n: int) -> Finding:
    """The finding that too many of ``n`` draws were lost to round-off."""
    return Finding(
        "lost_draws",
        "the proposal could not score over 0.1% of its own draws, which were given no weight",
        cause="round-off put them on the edge of its support, or they overflowed",
        cure="use float64, or a proposal with less mass at its edge",
        where=count > max(_TOLERATED_LOSS * n, min(1, n - 1)),
    )
