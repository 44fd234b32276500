"""Looking for modes that a fit has missed, with no gradient and few evaluations.

A draw that is higher than many of its nearest neighbours may be on a peak of its own. It is, if the density dips on
the way to the nearest higher draw (the hill-valley test). An evolution strategy then climbs from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.shapes import fill_from_chunks
from ..targets.whitening import Whitening
from .draw_archive import Archive, log_mixture
from .student_mixture import StudentMixture

_MOST_POINTS, _ROWS = 8192, 32  # among which neighbours are sought, at a cost of its square; and how many at once
_STOPS = (0.15, 0.5)  # of the way to the higher draw; the first is for a narrow peak beside a broad one
_LEAST_DIP = 0.3  # nats; a shallower valley does not part two modes
_ROUND_OFF = 1e-6  # of a log density that was summed in float32
_FIT_TOLERANCE = 2.0  # nats by which a fit may miss the density at a point that it accounts for
_HEAVY = 0.005  # of the weight; a draw that holds more, where the fit expects little, is climbed from untested
_SPIKE_WIDTH = 0.05  # of its component's, as the first step of a climb from a centre
_LEAST_GAIN = 0.5  # nats; a climb that gains less over several generations is at the top


@dataclass(frozen=True, eq=False)
class Landscape:
    """A log density on positions ``[n, d]``, and what is known of it.

    Attributes:
        between: The point that lies a given share of the way along the line between two positions.
        units: Makes distances comparable across coordinates.
        fit, log_evidence: The mass that has been found.
    """

    log_density: Callable[[Tensor], Tensor]
    between: Callable[[Tensor, Tensor, float], Tensor]
    units: Whitening
    fit: StudentMixture
    log_evidence: float

    def explains(self, position: Tensor, height: Tensor) -> Tensor:
        """Whether each point is in the bulk of a component of the fit, and about as high as the fit expects."""
        d = position.shape[-1]
        near = self.fit.whitening.whiten(position.unsqueeze(-2)).square().sum(-1).amin(-1) < d + 3 * math.sqrt(2 * d)
        return near & (self.excess(position, height).abs() < _FIT_TOLERANCE)

    def excess(self, position: Tensor, height: Tensor) -> Tensor:
        """By how many nats each point is higher than the fit expects."""
        return height - log_mixture(self.fit, position) - self.log_evidence


@dataclass(frozen=True, eq=False)
class Peaks:
    """What a search found.

    Attributes:
        several: Whether the density has more than one peak, known or new, however slight.
        new: A component for each peak that the fit does not explain. Its ``log_share`` is a guess at its log mass.
    """

    several: bool
    new: StudentMixture | None = None


def find_peaks(landscape: Landscape, archive: Archive, tests: int, climbs: int) -> Peaks:
    """Test so many draws for a valley, and climb from at most ``climbs`` points of each suspect kind."""
    log_share = archive.log_weights().log_softmax(0)
    heaviest = log_share.topk(min(climbs, int(log_share.isfinite().sum()))).indices
    order = torch.rand_like(log_share).masked_fill(log_share.isneginf(), -1).index_fill(0, heaviest, 2).argsort()
    kept = order.flip(0)[: min(int(log_share.isfinite().sum()), _MOST_POINTS)]
    position, height = archive.position[kept], archive.log_target[kept]
    lower_neighbours, higher, distance = _nearest_higher(landscape.units.whiten(position), height)
    index = lower_neighbours.topk(min(tests, len(height))).indices
    stops = [landscape.between(position[index], position[higher[index]], share) for share in _STOPS]
    # A spike within a broader peak has no valley around it, and the likeliest place for one is the centre.
    centres = landscape.fit.whitening
    values = landscape.log_density(torch.cat([centres.mean, *stops]))
    at_centres, lowest = values[: len(centres.mean)], values[len(centres.mean) :].reshape(len(_STOPS), -1).amin(0)
    excess = landscape.excess(centres.mean, at_centres)
    spikes = excess.argsort(descending=True)[: min(int((excess > _FIT_TOLERANCE).sum()), climbs)]
    dips = lowest < height[index] - _LEAST_DIP - _ROUND_OFF * height[index].abs()
    index = index[dips & (lower_neighbours[index] > 0)]
    known = landscape.explains(position[index], height[index])
    heavy = (landscape.excess(position[: len(heaviest)], height[: len(heaviest)]) > 2 * _FIT_TOLERANCE).nonzero()[:, 0]
    index = torch.cat([heavy[log_share[kept[heavy]] > math.log(_HEAVY)], index[~known][:climbs]]).unique()
    radius = _STOPS[0] * distance[index] / math.sqrt(position.shape[-1])
    # The way up from the highest draw leads into the neck of a funnel, if there is one.
    top = archive.log_target.argmax(0, keepdim=True)
    around_top = centres.scale[landscape.fit.log_parts(archive.position[top]).argmax(-1)]
    new = _climb(
        landscape,
        torch.cat([archive.position[top], position[index], centres.mean[spikes]]),
        torch.cat([archive.log_target[top], height[index], at_centres[spikes]]),
        torch.cat(
            [around_top / 2, radius[:, None, None] * landscape.units.scale, centres.scale[spikes] * _SPIKE_WIDTH]
        ),
    )
    return Peaks(bool(known.any()) or new is not None, new)


def _nearest_higher(white: Tensor, height: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each point: how many others are nearer than the nearest higher one, its index, and the distance to it.

    For the highest point these are 0, any index, and the distance to its nearest neighbour.
    """

    def of_block(rows: Tensor, own: Tensor) -> Tensor:
        distances = torch.cdist(rows, white, compute_mode="donot_use_mm_for_euclid_dist")
        distance, index = distances.masked_fill(height <= own.unsqueeze(-1), math.inf).min(-1)
        top, nearer = distance.isinf(), (distances < distance.unsqueeze(-1)).sum(-1)
        distance[top] = distances[top].topk(min(2, len(white)), largest=False).values[:, -1]
        return torch.stack([nearer.masked_fill(top, 0), index, distance.double()], -1)

    blocks = map(of_block, white.split(_ROWS), height.split(_ROWS))
    counts, index, distance = fill_from_chunks(blocks, len(white)).unbind(-1)
    return counts.long(), index.long(), distance.to(white)


def _climb(landscape: Landscape, mean: Tensor, height: Tensor, root: Tensor) -> StudentMixture | None:
    """CMA-ES with its rank-μ update and cumulative step size (Hansen, 2016), from each start at once.

    A climb is dropped once the fit explains where it is, though the first goes on to its top regardless. Each that
    ends unexplained gives a component.
    """
    count, d = mean.shape
    size = 8 + 2 * (d // 2)
    rank_weights = math.log(size / 2 + 0.5) - torch.arange(1, size // 2 + 1).to(mean).log()
    rank_weights = rank_weights / rank_weights.sum()
    parents = float(1 / rank_weights.square().sum())
    path_rate, shape_rate = (parents + 2) / (d + parents + 5), min(4 * parents / ((d + 2) ** 2 + parents), 0.5)
    eye, path, best = torch.eye(d).to(mean), torch.zeros_like(mean), mean.clone()
    mean, height, root = mean.clone(), height.clone(), root.clone()
    level, stalled, drop = height.clone(), torch.zeros_like(height), torch.ones_like(height)
    climbing, unexplained = torch.arange(count, device=mean.device), torch.ones_like(height, dtype=torch.bool)
    for _ in range(40 + 6 * d):
        at = climbing
        noise = torch.randn(len(at), size, d, dtype=mean.dtype, device=mean.device)
        points = mean[at].unsqueeze(1) + noise @ root[at].mT
        values, order = landscape.log_density(points.flatten(0, 1)).reshape(-1, size).sort(-1, descending=True)
        rows = torch.arange(len(at), device=at.device)
        best[at] = torch.where((values[:, 0] > height[at]).unsqueeze(-1), points[rows, order[:, 0]], best[at])
        height[at] = height[at].maximum(values[:, 0])
        drop[at] = height[at] - values[:, size // 2]
        chosen = noise[rows.unsqueeze(-1), order[:, : size // 2]]
        step = rank_weights @ chosen
        # A generation that fell off the peak altogether says only that its steps were too long.
        fell = (values[:, 0] < height[at] - 0.9 * drop[at]) | values[:, 0].isneginf()
        mean[at] = torch.where(fell.unsqueeze(-1), best[at], mean[at] + (root[at] @ step.unsqueeze(-1)).squeeze(-1))
        path[at] = (1 - path_rate) * path[at] + math.sqrt(path_rate * (2 - path_rate) * parents) * step
        growth = (path_rate / 2 * (path[at].square().sum(-1) / d - 1)).clamp(max=0.5).exp().masked_fill(fell, 0.6)
        shape = torch.linalg.cholesky(eye.lerp((rank_weights.unsqueeze(-1) * chosen).mT @ chosen, shape_rate))
        root[at] = growth[:, None, None] * root[at] @ shape
        gained = height > level + _LEAST_GAIN
        level, stalled = torch.where(gained, height, level), (stalled + 1).masked_fill(gained, 0)
        unexplained[at] = ~landscape.explains(best[at], height[at])
        at_top = (stalled[at] >= 4 + d // 2) & (drop[at] < d)
        if not len(climbing := at[(unexplained[at] | (at == 0)) & ~at_top]):
            break
    unexplained[0] = landscape.excess(best[:1], height[:1])[0] > 2 * _FIT_TOLERANCE  # no fit is true at its very peak
    if not unexplained.any():
        return None
    # A Gaussian's draws lie d/2 nats below its peak, which sets the scale of the last generation's shape.
    whitening = Whitening(best, root * (d / 2 / drop).sqrt().clamp(0.3, 10)[:, None, None])
    log_mass = height + whitening.log_det + d / 2 * math.log(2 * math.pi)
    return StudentMixture(whitening[unexplained], log_mass[unexplained], torch.full_like(height[unexplained], 6.0))
