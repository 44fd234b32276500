"""Weighted k-means, as a start for EM."""

import torch
from torch import Tensor

from ..core.resampling import take
from .moments import regularized_moments


def cluster(points: Tensor, log_weights: Tensor, count: int) -> Tensor:
    """Log responsibilities from the best of a few runs of weighted k-means, in units of each coordinate's spread."""
    if count == 1:
        return torch.zeros_like(log_weights).unsqueeze(-1)
    loc, tril = regularized_moments(points, log_weights)
    standard = ((points - loc) / tril.norm(dim=-1)).movedim(0, -2)
    weights = log_weights.exp().movedim(0, -1).unsqueeze(-1)
    runs = torch.stack([_k_means(standard, weights, count) for _ in range(4)])
    best = (weights * runs.amin(-1, keepdim=True)).sum((-2, -1)).argmin(0, keepdim=True)
    distance = take(runs, best)[0].movedim(-2, 0)
    # Almost a hard assignment, but no component is left without points.
    return (-20.0 * (distance > distance.amin(-1, keepdim=True))).to(points).log_softmax(-1)


def _k_means(points: Tensor, weights: Tensor, count: int) -> Tensor:
    """Squared distances ``[*batch, n, count]`` to centres seeded by k-means++ (Arthur and Vassilvitskii, 2007)."""
    centers, gap = points[..., :0, :], torch.ones_like(weights)
    for _ in range(count):
        pick = (weights * (gap + 1e-12) / torch.empty_like(gap).exponential_()).argmax(-2, keepdim=True)
        centers = torch.cat([centers, points.take_along_dim(pick, -2)], -2)
        gap = torch.cdist(points, centers).amin(-1, keepdim=True).square()
    for _ in range(8):
        nearest = torch.cdist(points, centers).argmin(-1)
        share = weights * torch.nn.functional.one_hot(nearest, count)
        mass = share.sum(-2).unsqueeze(-1)
        centers = torch.where(mass > 0, share.mT @ points / mass, centers)
    return torch.cdist(points, centers).square()
