"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .weights import Weights, WeightsLike, as_weights


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Weights whose largest values follow a fitted generalised Pareto tail of shape ``k``."""

    weights: Weights
    k: Tensor


def psis(weights: WeightsLike) -> Smoothed:
    """Replace the largest weights by the quantiles of a generalised Pareto distribution fitted to them."""
    weights = as_weights(weights)
    log = weights.log.detach()
    m = math.ceil(min(weights.n / 5, 3 * math.sqrt(weights.n)))
    if m < 5:
        return Smoothed(weights, torch.full_like(log[0], math.nan))
    top, index = log.movedim(0, -1).topk(m + 1)
    peak = top[..., :1].double()
    scaled = (top.double() - peak).exp().flip(-1)
    cutoff, excess = scaled[..., :1], scaled[..., 1:] - scaled[..., :1]
    points = 30 + int(math.sqrt(m))
    grid = 1 - (points / (torch.arange(points).to(excess) + 0.5)).sqrt()
    theta = grid / (3 * excess[..., int(m / 4 + 0.5) - 1, None]) + 1 / excess[..., -1:]
    shapes = torch.log1p(-theta[..., None] * excess[..., None, :]).mean(-1)
    posterior = (m * ((-theta / shapes).log() - shapes - 1)).softmax(-1)
    best = (theta * posterior).sum(-1, keepdim=True)
    k = torch.log1p(-best * excess).mean(-1, keepdim=True)
    sigma, k = -k / best, (m * k + 5) / (m + 10)
    levels = (torch.arange(m).to(excess) + 0.5) / m
    tail = (cutoff + sigma * torch.expm1(-k * torch.log1p(-levels)) / k).clamp(max=1).log() + peak
    tail = torch.where(k.isfinite(), tail.flip(-1).to(log), top[..., :m])
    smoothed = log.movedim(0, -1).scatter(-1, index[..., :m], tail).movedim(-1, 0)
    return Smoothed(Weights(smoothed), k.squeeze(-1).to(log))
