"""The modes of a path's target, searched for from draws of the start and from points at all distances from a mode."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..approximation.density import WholeBatch, finite_or_zero
from ..approximation.gaussian_fit import is_curved, widen
from ..approximation.mode_search import Modes, Search, find_modes, first_mode
from ..approximation.student_mixture import StudentMixture
from ..core.resampling import take
from ..targets.climbing import Points
from ..targets.path import Path, State
from ..targets.whitening import DENSE_DIMENSIONS, Whitening

# These were chosen by trial on the tuning targets of experiments/studies.
FEW_DIMENSIONS = 16  # under this many, a mixture is learnt quickly, so a poor fit at the mode is not put up with
MISFIT = 3.0  # nats, and a tenth more for each dimension, by which a density may exceed a sound fit
_STARTS, _MORE_STARTS = 32, 128  # of each of four kinds in a round, while one mode is known, and once there are more
_LEAST_REACH = 0.25  # of the climbs, however low the effort
_FIRST_STEPS, _ATTEMPTS, _RADII = 4, 6, (0.02, 1.0)  # each further attempt at the first mode takes twice the steps
_DEPTH, _DEPTH_A_DIMENSION = 15.0, 2.0  # nats under the main mode; tempering finds a lower, wider one
_MOST_MODES, _FEWEST_MODES, _MODE_NUMBERS, _MOST_MISSES = 96, 8, 2048, 4
# In these dimensions, the skew of a concave target adds up to a heavy tail of weights unless its fit is widened.
_WIDENED, _PAIRS_A_DIMENSION = range(FEW_DIMENSIONS, DENSE_DIMENSIONS + 1), 6
_RUGGED = 0.15  # a share of the first draws. On a skewed single peak, a few in a hundred slope away.
_NEAREST = 0.05  # standard deviations of a mode, from which on its surroundings are screened
# The numbers computed in screening points for small basins: at an effort of 1, where that takes a tenth of a second;
# at most; and once a second mode is known.
_WORK, _MOST_WORK, _SEVERAL_WORK = 2**24, 2**26, 2**27
# In fewer dimensions the screen is dense enough, and in more no affordable sweep adds much to its chances.
_SWEPT, _SWEEP_RADII = range(5, 17), (0.1, 0.9)  # and its standard deviations, in units of the mode's
_SWEEP_WORK, _SWEEP_POINTS = 2**26, 2**19  # bounds at an effort of 1, either of which takes about 0.15 seconds
_MOST_SWEEP_EFFORT, _SWEEP_BLOCK = 5, 2**18  # and the numbers that are drawn at once
_FEWEST_POINTS, _MOST_STORED = 256, 2**20


@dataclass(frozen=True, eq=False)
class PathModes:
    """A Student-t at each mode, and the points that the search saw, against which a proposal can be checked.

    The mode is ``single`` if nothing hinted at another, and the target ``concave`` if no point said otherwise.
    """

    components: StudentMixture
    main: Whitening
    single: bool
    concave: bool
    position: Tensor
    log_target: Tensor


def search_path(path: Path, starts: State, wide: Whitening, work: int, effort: float) -> PathModes | None:
    """The modes that climbs reach, or None if not even the first can be fitted.

    The target computes ``work`` numbers for a draw. An ``effort`` above 1 buys a more thorough search, and so does
    finding a second mode.
    """
    search = _PathSearch(path, starts, wide, work)
    modes, rounded = search.first()
    main, concave = modes.main, rounded and _looks_concave(*search.seen())
    if not (modes.log_mass.isfinite().all() and main.scale.isfinite().all()):
        return None
    single = False
    # Climbs along a ridge or down a funnel take long, and seldom end at a mode.
    if effort >= 1 or concave or (rounded and is_curved(search.density, main, _RADII[0]).all()):
        points = search.screen(modes, min(_WORK * effort**4, _MOST_WORK))
        if effort >= 1 and search.d in _SWEPT and (concave or rounded):
            points = _joined([points, search.sweep(main, min(effort, _MOST_SWEEP_EFFORT) ** 2)])
        if not (concave := concave and _looks_concave(*search.seen())):
            modes = search.climb_from([search.log[0], points], modes, min(max(effort**2, _LEAST_REACH), 1))
        others = modes.log_mass.shape[-1] > 1 or not torch.equal(modes.main.mean, main.mean) or search.is_rugged(main)
        single = concave or (rounded and not others and not modes.too_many.any())
        modes = search.exhaust(modes) if others and not concave else modes
    df = 5 + search.d / 2
    if concave and search.d in _WIDENED:
        whitening, df = widen(search.density, modes.main, _PAIRS_A_DIMENSION * search.d)[0], 5 + search.d
        modes = replace(modes, whitening=whitening[:, None])
    batch, (position, value, _) = starts.log_target.shape[1:], search.seen()
    log_mass, order = (part[:, : int(modes.significant.sum(-1).amax())] for part in modes.log_mass.sort(-1, True))
    whitening = modes.whitening[torch.arange(len(order), device=order.device)[:, None], order].reshape(*batch, -1)
    log_mass = log_mass.reshape(*batch, -1)
    components = StudentMixture(whitening, log_mass, torch.full_like(log_mass, df)).with_shares(log_mass)
    return PathModes(components, modes.main.reshape(*batch), single, concave, position, value)


class _PathSearch:
    """Keeps every point at which the target is evaluated. Modes have the batch flattened; points do not."""

    def __init__(self, path: Path, starts: State, wide: Whitening, work: int) -> None:
        assert starts.target_gradient is not None
        self.path, self.wide, self.work, self.d = path, wide.reshape(-1).as_dense(), work, starts.position.shape[-1]
        self.log: list[Points] = [(starts.position, starts.log_target, starts.target_gradient)]
        self.best = take(starts.position, starts.log_target.argmax(0, keepdim=True))
        self.density = WholeBatch(lambda position: self.evaluate(position)[1:], self.best[0])
        most = min(max(_MODE_NUMBERS // self.best.numel(), _FEWEST_MODES), _MOST_MODES)
        depth = _DEPTH + _DEPTH_A_DIMENSION * self.d
        self.limits = Search(most, depth, MISFIT + self.d / 10, radii=_RADII, most_misses=_MOST_MISSES)

    def evaluate(self, position: Tensor) -> Points:
        value, gradient = self.path.probe(position)
        assert gradient is not None
        self.log.append((position, value.nan_to_num(-math.inf, -math.inf, -math.inf), gradient))
        return self.log[-1]

    def seen(self) -> Points:
        return _joined(self.log)

    def is_rugged(self, main: Whitening) -> bool:
        """Whether many of the first draws slope away from the mode, and so toward others, however low."""
        position, value, gradient = self.log[0]
        away = (gradient * (main.mean.view(position.shape[1:]) - position)).sum(-1) < 0
        return bool(((away & value.isfinite()).float().mean(0) > _RUGGED).any())

    def first(self) -> tuple[Modes, bool]:
        """The mode above the best draw, and whether it is a rounded peak: level, and no higher than its fit.

        Short climbs alternate with fits, each of which preconditions the next.
        """
        draws, whitening = _flattened(self.log[0]), self.wide
        before, highest = draws[1].max(0)
        start: Tensor | Points = _as_starts(draws, highest[None])
        for attempt in range(_ATTEMPTS):
            modes = first_mode(self.density, start, whitening, (_FIRST_STEPS + self.d // 16) << attempt, _RADII)
            whitening, slope = modes.main, self.log[-1][2].nan_to_num(0.0, 0.0, 0.0).mean(0).reshape(-1, self.d)[None]
            start, height = whitening.mean[None], torch.cat([value for _, value, _ in self.log]).amax(0).flatten()
            if (whitening.pull(slope).square().sum(-1) < 1 + self.d / 2).all():
                return modes, bool((height < modes.log_density(start)[0] + self.limits.separation).all())
            if modes.too_many.any() or not (height > before + 1).any():  # as against a wall
                break
            before = height
        return modes, False

    def screen(self, modes: Modes, work: float) -> Points:
        """As many points as ``work`` pays for: draws of the start, and points at all distances from the modes."""
        path, (_, count) = self.path, modes.log_mass.shape
        n = min(int(work / self.work), _MOST_STORED // self.best.numel())
        n = max(n if path.budget is None else min(n, path.budget.left // 8), _FEWEST_POINTS) // 2
        drawn = path.draw_positions(n)
        # Half lie within a mode's own width, where a peak may stand on it. The rest lie toward the draws.
        white = drawn.new_empty(max(n // (2 * count), 1), *modes.whitening.mean.shape).normal_()
        near = modes.whitening.color(white * _log_uniform(white, _NEAREST, 2.0)).movedim(2, 1).flatten(0, 1)
        centre = take(modes.whitening.mean.movedim(1, 0), torch.randint_like(near[..., 0], count, dtype=torch.long))
        away = drawn.reshape(n, -1, self.d)[torch.arange(len(near)) % n] - centre
        least = (1 / modes.main.whiten(modes.main.mean + away).norm(dim=-1, keepdim=True)).clamp(1e-12, 0.5)
        between = centre + away * _log_uniform(away, least, 1.0)
        return self.evaluate(torch.cat([drawn, torch.cat([near, between]).reshape(-1, *drawn.shape[1:])]))

    def sweep(self, main: Whitening, factor: float) -> Points:
        """The highest of ``factor`` times the usual number of points within the main mode.

        A narrow peak with much mass stands far above the top of a broad one, so its height alone gives it away.
        """
        path, block = self.path, max(_SWEEP_BLOCK // self.best.numel(), 1)
        n = int(factor * min(_SWEEP_WORK / self.work, _SWEEP_POINTS))
        n = n if path.budget is None else min(n, path.budget.left // 4)
        best, height = main.mean[None], torch.full_like(main.mean[None, :, 0], -math.inf)
        for start in range(0, n, block):
            white = best.new_empty(min(block, n - start), *main.mean.shape).normal_()
            position = main.color(white * torch.empty_like(white[..., :1]).uniform_(*_SWEEP_RADII))
            value = path.probe(position.reshape(-1, *self.best.shape[1:]), gradients=False)[0]
            top, index = value.reshape(position.shape[:2]).nan_to_num(-math.inf, -math.inf, -math.inf).max(0, True)
            best, height = torch.where((top > height).unsqueeze(-1), take(position, index), best), top.maximum(height)
        return self.evaluate(best.reshape(self.best.shape))

    def exhaust(self, modes: Modes) -> Modes:
        """Search from ever new points while that finds more mass."""
        gaining = True
        while gaining and modes.significant.sum(-1).amax() < self.limits.most_modes:
            before = modes.log_mass.logsumexp(-1)
            modes = self.climb_from([self.screen(modes, _SEVERAL_WORK)], modes, 1)
            # A search that was cut short, as on a ridge, can always add a little more.
            gaining = bool((modes.log_mass.logsumexp(-1) > before + (1 if modes.too_many.any() else 1e-4)).any())
        return modes

    def climb_from(self, points: list[Points], modes: Modes, reach: float) -> Modes:
        """``reach`` is the share of the usual steps, and of the usual depth, that is allowed."""
        pool = _flattened(_joined(points))
        modes = replace(modes, too_many=torch.zeros_like(modes.too_many))
        limits = self.limits._replace(steps=round(reach * self.limits.steps), depth=reach * self.limits.depth)
        return find_modes(self.density, modes, partial(_choose_starts, pool, pool[1].clone()), limits)


def _joined(points: list[Points]) -> Points:
    position, value, gradient = map(torch.cat, zip(*points, strict=True))
    return position, value, gradient


def _flattened(points: Points) -> Points:
    """With the batch as one axis."""
    position, value, gradient = points
    shape = len(position), -1, position.shape[-1]
    return position.reshape(shape), value.reshape(shape[:2]), gradient.reshape(shape)


def _as_starts(points: Points, chosen: Tensor) -> Points:
    position, value, gradient = (take(part, chosen) for part in points)
    return position, *finite_or_zero(value.to(position), gradient)


def _log_uniform(like: Tensor, least: Tensor | float, most: float) -> Tensor:
    return least * (most / least) ** torch.rand_like(like[..., :1])


def _looks_concave(position: Tensor, value: Tensor, gradient: Tensor) -> bool:
    """Whether the highest point lies under every tangent. A nat and a hundredth allow for round-off."""
    peak, index = value.max(0, keepdim=True)
    below = (gradient * (take(position, index) - position)).sum(-1) < 0.99 * (peak - value) - 1
    return not (below & value.isfinite()).any()


def _choose_starts(pool: Points, untried: Tensor, modes: Modes, index: Tensor) -> Points:
    """Of the points not yet tried: the highest unexplained, the least explained, those that slope away, and any.

    ``untried`` holds the pool's values, and gets -inf in place of those that are chosen.
    """
    (position, given, gradient), value = (part[:, index] for part in pool), untried[:, index]
    heights = modes.log_density(modes.whitening.mean.movedim(1, 0))
    predicted, nearest = torch.full_like(value, -math.inf), torch.zeros_like(value, dtype=torch.long)
    for mode, height in enumerate(heights):  # one at a time, since the points are many
        own = height - modes.whitening[:, mode].whiten(position).square().sum(-1) / 2
        predicted, nearest = predicted.maximum(own), nearest.masked_fill(own > predicted, mode)
    peak = take(heights, nearest)
    toward = take(modes.whitening.mean.movedim(1, 0), nearest) - position
    pull = (gradient * toward).sum(-1) / (peak - value).clamp(min=1e-6)  # 2 under a Gaussian
    unexplained = value.masked_fill(value < (peak + predicted) / 2 + MISFIT, -math.inf)
    count = min(_STARTS if len(heights) == 1 else _MORE_STARTS, len(value) // 8)
    chosen = []
    for score in (unexplained, value - predicted, -pull.masked_fill(value > peak - 1, 2), torch.rand_like(value)):
        chosen.append(score.nan_to_num(-math.inf).masked_fill(~value.isfinite(), -math.inf).topk(count, 0).indices)
        value.scatter_(0, chosen[-1], -math.inf)
    untried[:, index] = value
    return _as_starts((position, given, gradient), torch.cat(chosen))
