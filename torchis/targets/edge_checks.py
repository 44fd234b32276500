"""Whether the weight lies where floating point ends: on a clamp, or along a tail that never falls."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import one_hot

from ..core.drawn_support import drawn_support
from ..core.medians import nanmedian
from ..core.report import Finding
from ..core.resampling import systematic, take
from ..core.shapes import align
from ..core.supports import if_bounded, is_discrete
from ..core.weights import Weights
from ..runtime.seeds import aside
from ..runtime.torch_modes import unvalidated
from .coordinates import Coordinates, mappable
from .density_checks import POOL, telling_draws
from .path import Path
from .sampler_checks import AT_EDGE
from .tested_families import is_tested

_FEWEST_TIES = 4  # continuous draws that share their extreme value; in float32 two can by chance
_LEAST_SHARE = 0.002  # of the weight, below which no fault moves the estimate
_INWARD, _FLAT = 1e-4, 0.05  # a step toward the mean, over which a smooth log-weight changes by less than the second
_RESAMPLED = 256  # draws in proportion to their weight, which show a share of 4% give or take 1%
# Past the square root of the smallest float, the square of a scale underflows. The rest is a margin.
_FAR = 0.45
# The outer tenth of a span of 20 nats or more holds a tenth of a flat density, and under 1% of one that tails off.
_WIDE_SPAN, _OUTER, _UNDIMINISHED = 20.0, 0.1, 0.04
_ENDS, _STRIDE = 2, 12.0  # the longest tails that are followed, by steps of at least a factor of 160,000 in a scale
_NEGLIGIBLE = 12.0  # nats below the outermost draw, at which a level stretch as long as a vague prior's holds no mass
_FURTHER = 1e5  # steps, beyond the width of any vague prior in common use


def check_saturation(
    proposal: Distribution,
    samples: Tensor,
    weights: Weights,
    stderr: Tensor,
    log_weight: Callable[[Tensor, Tensor], Tensor],
) -> list[Finding]:
    """The finding that weight lies on draws which a clamp moved to one value, and whose own weights were others.

    A clamp does no harm at the very edge of the support, if the weight is level there. ``log_weight(index, values)``
    is that of the draws at ``index`` when they are moved to ``values``.
    """
    support = if_bounded(drawn_support(proposal))
    if is_discrete(proposal) or not samples.is_floating_point() or (support is None and is_tested(proposal)):
        return []
    samples, log = samples.detach(), weights.log.detach()
    flat = samples.reshape(*log.shape, -1)
    pool = flat[:: math.ceil(len(flat) / POOL)]
    lowest, highest = pool.amin(0), pool.amax(0)
    clamped = torch.zeros_like(log, dtype=torch.bool)
    for extreme in lowest, highest:
        if (tied := ((pool == extreme).count_nonzero(0) >= _FEWEST_TIES) & (lowest < highest)).any():
            clamped |= ((flat == extreme) & tied).any(-1)
    if not clamped.any() or torch.equal(flat, flat.round()):
        return []
    where = (weights.detach().normalized * clamped).sum(0) > (stderr.detach() / 2).clamp(_LEAST_SHARE, 0.1)
    if where.any() and mappable(support) is not None:
        index = telling_draws(log.masked_fill(~clamped, -math.inf))
        draws = take(samples, index)
        position = Coordinates(proposal.event_shape, support).to_position(draws.double())
        with aside():
            change = log_weight(index, draws.lerp(samples.mean(0), _INWARD)) - log_weight(index, draws)
        where &= ~((position.abs().amax(-1) > AT_EDGE) & (change.abs() < _FLAT)).all(0)
    finding = Finding(
        "saturated",
        "some of the weight lies on draws that were clamped to one value, where it is not their own weight",
        cause="a sigmoid or tanh that saturates, a concentration so small that draws underflow, or a clamp",
        cure="work with the values before the squashing (logits or logarithms), or keep the proposal off the edge",
        where=where,
    )
    return [finding]


def check_range(samples: Tensor, weights: Weights) -> list[Finding]:
    """The finding that the mass does not tail off before the least or the greatest number of the dtype."""
    if not samples.is_floating_point() or not samples.numel():
        return []
    far = -_FAR * math.log(torch.finfo(samples.dtype).tiny)
    index = _by_weight(weights)
    size = take(samples.detach(), index).reshape(*index.shape, -1).abs().log()
    size = torch.where(size.isfinite(), size, nanmedian(size.nan_to_num(math.nan, math.nan, math.nan)))
    lowest, highest = size.amin(0), size.amax(0)
    span = highest - lowest
    small = (lowest < -far) & ((size < lowest + _OUTER * span).double().mean(0) > _UNDIMINISHED)
    large = (highest > far) & ((size > highest - _OUTER * span).double().mean(0) > _UNDIMINISHED)
    where = ((small | large) & (span > _WIDE_SPAN) & align(weights.ess > 0, span)).any(-1)
    return [_improper(f"before {samples.dtype} ends", where)]


def check_plateau(path: Path, samples: Tensor, weights: Weights) -> list[Finding]:
    """The finding that the density is level far beyond the draws, along the axes on which they reach furthest."""
    position = path.coordinates.to_position(take(samples, _by_weight(weights)))
    if path.coordinates.whitening is not None:  # whose axes mix the samples' own
        position = path.coordinates.whitening.color(position)
    ordered, order = position.sort(0)
    middle, spread = ordered[_RESAMPLED // 2], ordered[3 * _RESAMPLED // 4] - ordered[_RESAMPLED // 4]
    offsets = torch.cat([ordered[0] - middle, ordered[-1] - middle], -1)  # below and above, ``[*batch, 2 d]``
    reach = (offsets.abs() / torch.cat([spread, spread], -1)).nan_to_num(0, 0)
    # Draws that fill a level axis evenly have no tail there to stand out by, but they do spread very far.
    ends = torch.cat([reach.topk(min(_ENDS, reach.shape[-1])).indices, offsets.abs().argmax(-1, keepdim=True)], -1)
    starts = take(position, torch.cat([order[0], order[-1]], -1).gather(-1, ends).movedim(-1, 0))
    offset = offsets.gather(-1, ends).movedim(-1, 0).unsqueeze(-1)
    axes = one_hot(ends % position.shape[-1], position.shape[-1]).movedim(-2, 0)
    step = axes * offset.sign() * offset.abs().clamp(min=_STRIDE)

    def at(points: Tensor) -> Tensor:
        white = path.coordinates.whitening
        return path.probe(points if white is None else white.whiten(points), gradients=False)[0]

    with aside(), unvalidated():
        try:
            here, near, far = at(torch.cat([starts, starts + step, starts + 2 * step])).chunk(3)
            level = ((near - far).abs() < _FLAT) & (far > here - _NEGLIGIBLE) & step.any(-1)
            if level.any():  # a vague prior looks level too, until further out. A scale has underflowed by then.
                beyond = at(starts + _FURTHER * step)
                level &= ~(beyond.isfinite() & (beyond < far - 1) & (path.coordinates.transform is None))
        except (ValueError, RuntimeError, IndexError):  # a target need not work where it has no mass
            return []
    return [_improper("beyond the draws", level.any(0) & (weights.ess > 0))]


def _by_weight(weights: Weights) -> Tensor:
    return systematic(weights.detach(), _RESAMPLED, torch.full_like(weights.log[0], 0.5))


def _improper(place: str, where: Tensor) -> Finding:
    return Finding(
        "improper",
        f"the density does not tail off {place}, so the integral may be far larger, or infinite",
        cause="an improper prior such as 1/s, or one as vague as Gamma(0.001, 0.001), that the data do not confine",
        cure="use a proper prior whose draws floating point can hold, such as a half-normal for a scale",
        where=where,
    )
