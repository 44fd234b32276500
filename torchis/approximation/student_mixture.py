"""Mixtures of Student-t components in a path's coordinates, and their fit to weighted draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Chi2, Distribution, Independent, MixtureSameFamily, StudentT

from ..core.medians import nanmedian
from ..core.resampling import take
from ..core.reweighting import exponent_for_ess
from ..core.shapes import fill_from_chunks
from ..core.weights import Weights
from ..proposals.em import fit_mixture
from ..proposals.student import MultivariateStudentT
from ..targets.whitening import Whitening, outer_mean

_BLOCK = 2**20  # numbers in the offsets from all the components, at once: they then stay near the cache
_MANY = 16  # components for one coordinate
_CLEAR_GAIN = 0.08  # nats a coordinate: four times what the further parameters gain by chance from 1,000 particles
_OLD_POINTS = 2  # that a component's old size counts for in a step of EM, so that it cannot collapse onto one point
_FARTHEST = 1e12  # standard deviations, whose square float32 can still hold
_WORST_MISFIT = 5.0  # nats; beyond, one stray point would decide which component is split
_LEAST_SHARE = 0.1  # of an equal share: a component that is underrated must still be drawn from


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """``whitening`` is dense. Its batch shape, like that of ``log_share`` and ``df``, is ``[*batch, components]``."""

    whitening: Whitening
    log_share: Tensor
    df: Tensor

    @staticmethod
    def single(whitening: Whitening, df: float) -> "StudentMixture":
        zero = torch.zeros_like(whitening.mean[..., :1])
        return StudentMixture(whitening.as_dense().reshape(*zero.shape), zero, zero + df)

    @staticmethod
    def join(parts: Sequence["StudentMixture"], shares: Sequence[float] | None = None) -> "StudentMixture":
        """One mixture of all the components. With ``shares``, each part is first scaled to that total."""
        logs = [part.log_share for part in parts]
        if shares is not None:
            logs = [log.log_softmax(-1) + math.log(share) for log, share in zip(logs, shares, strict=True)]
        means, scales, dfs = zip(*((part.whitening.mean, part.whitening.scale, part.df) for part in parts), strict=True)
        whitening = Whitening(torch.cat(means, -2), torch.cat(scales, -3))
        return StudentMixture(whitening, torch.cat(logs, -1), torch.cat(dfs, -1))

    def __len__(self) -> int:
        return self.df.shape[-1]

    def _components(self) -> Distribution:
        return MultivariateStudentT(self.df, self.whitening.mean, self.whitening.scale, validate_args=False)

    def distribution(self) -> Distribution:
        choice = Categorical(logits=self.log_share, validate_args=False)
        return _LargeMixture(choice, self._components(), validate_args=False)

    def product(self) -> Distribution:
        """For components in one dimension whose last batch axis runs over coordinates: their mixtures' product."""
        parts = StudentT(self.df, self.whitening.mean[..., 0], self.whitening.scale[..., 0, 0], validate_args=False)
        choice = Categorical(logits=self.log_share, validate_args=False)
        return Independent(MixtureSameFamily(choice, parts, validate_args=False), 1, validate_args=False)

    def log_parts(self, position: Tensor) -> Tensor:
        """Each component's share times its density, ``[n, *batch, components]``."""
        return self._components().log_prob(position.unsqueeze(-2)) + self.log_share.log_softmax(-1)

    def with_shares(self, log_mass: Tensor) -> "StudentMixture":
        """These components in proportion to ``log_mass``, but none too rare, and none revived that was unused."""
        share = log_mass.softmax(-1).nan_to_num(0.0) + _LEAST_SHARE / len(self)
        return replace(self, log_share=share.log().to(self.df).masked_fill(self.log_share.isneginf(), -math.inf))


class _LargeMixture(MixtureSameFamily):
    """Draws from each component only as often as it is chosen, and scores in blocks that bound the memory."""

    def sample(self, sample_shape: Any = ()) -> Tensor:
        parts, choice = self.component_distribution, self.mixture_distribution.sample(torch.Size(sample_shape))
        assert isinstance(parts, MultivariateStudentT)
        choice = choice.reshape(-1, *self.batch_shape)
        df = take(parts.df.movedim(-1, 0), choice).unsqueeze(-1)
        white = parts.loc.new_empty(choice.shape + self.event_shape).normal_()
        white *= (df / Chi2(df, validate_args=False).sample()).sqrt()
        result = torch.empty_like(white)
        for index in choice.unique().tolist():
            chosen = choice == index
            (rows,) = (chosen.flatten(1).any(1) if self.batch_shape else chosen).nonzero(as_tuple=True)
            component = Whitening(parts.loc[..., index, :], parts.scale_tril[..., index, :, :])
            drawn = component.color(white.index_select(0, rows))
            if self.batch_shape:  # other elements of those rows chose other components
                drawn = torch.where(chosen[rows].unsqueeze(-1), drawn, result[rows])
            result.index_copy_(0, rows, drawn)
        return result.reshape(self._extended_shape(sample_shape))

    def log_prob(self, x: Tensor) -> Tensor:
        parts, log_share = self.component_distribution, self.mixture_distribution.logits
        assert isinstance(parts, MultivariateStudentT)
        if x.ndim != log_share.ndim + 1:
            return (parts.log_prob(x.unsqueeze(-2)) + log_share).logsumexp(-1)
        whitening = Whitening(parts.loc, parts.scale_tril)

        def score(block: Tensor) -> Tensor:
            distance = whitening.whiten(block.unsqueeze(-2)).square().sum(-1)
            return (parts._log_prob_at(distance) + log_share).logsumexp(-1)

        return fill_from_chunks(map(score, x.split(max(_BLOCK // (log_share.numel() * x.shape[-1]), 1))), len(x))


def fit_components(particles: Tensor, count: int, df: float) -> StudentMixture:
    """``count`` components fitted to equally weighted particles."""
    equal = torch.zeros_like(particles[..., 0])
    mixture = fit_mixture(particles, equal, components=count, df=df, iterations=12, progress=False)
    assert isinstance(mixture, MixtureSameFamily)
    parts = mixture.component_distribution
    assert isinstance(parts, MultivariateStudentT)
    return StudentMixture(Whitening(parts.loc, parts.scale_tril), mixture.mixture_distribution.logits, parts.df)


def fit_marginals(particles: Tensor) -> StudentMixture:
    """A few components for each coordinate of equally weighted particles, for :meth:`StudentMixture.product`.

    Many are used only if they fit clearly better, as where each coordinate has a row of modes.
    """
    points, equal = particles.unsqueeze(-1), torch.zeros_like(particles)
    ordered, fits = points.sort(0).values, []
    few = ordered[[int(level * len(points)) for level in (0.05, 0.5, 0.95)]]
    # Evenly spaced, so that a light mode gets a component too.
    many = torch.stack([ordered[1].lerp(ordered[-2], step / (_MANY - 1)) for step in range(_MANY)])
    for centres in (few, many):
        scale = points.std(0).unsqueeze(-1) * 1.5 / len(centres)
        components = StudentMixture.join([StudentMixture.single(Whitening(centre, scale), 8.0) for centre in centres])
        for _ in range(6):
            components = fit_to_draws(components, points, equal)
        fits.append(components)
    plain, rich = (fit.log_parts(points).logsumexp(-1).mean() for fit in fits)
    return fits[bool(rich - plain > _CLEAR_GAIN)]


def soften(log_weights: Tensor, ess_fraction: float) -> Tensor:
    """Normalised log-weights, raised to the power that keeps that fraction of the draws effective."""
    power = exponent_for_ess(log_weights, ess_fraction * log_weights.isfinite().sum(0)).clamp(min=1e-30)
    return Weights(log_weights * power.to(log_weights), validate=False).log_normalized


def split(
    components: StudentMixture, position: Tensor, log_weights: Tensor, log_target: Tensor, misfit: Tensor, count: int
) -> StudentMixture:
    """With ``count`` more components, from halving those whose points have the largest importance weights, ``misfit``.

    Some are cut across their longest axis, which follows a ridge. The others are cut between their higher and their
    lower points, which follows a funnel or parts a spike from its slab.
    """
    white, owned, say = _memberships(components, position, log_weights)
    need = (owned * (misfit - nanmedian(misfit)).clamp(max=_WORST_MISFIT).exp().unsqueeze(-1)).sum(0)
    parents = (need * torch.rand_like(need)).topk(count, -1).indices
    mean, scale = components.whitening.mean, components.whitening.scale
    unit = position.std(0).unsqueeze(-2).unsqueeze(-1).clamp(min=torch.finfo(scale.dtype).tiny)
    along = (white * torch.linalg.svd((scale / unit).nan_to_num(0.0)).Vh[..., 0, :]).sum(-1)
    height = log_target.unsqueeze(-1) - log_target.amax(0).unsqueeze(-1)
    higher = height > (owned * height).sum(0) / owned.sum(0)
    side = torch.where(torch.rand_like(need) < 0.5, along > 0, higher)
    halved = torch.zeros_like(need, dtype=torch.bool).scatter(-1, parents, True)

    def grown(values: Tensor, axis: int, copied: Tensor | None = None) -> Tensor:
        index = parents.reshape(*[1] * (values.ndim + axis + 1 - parents.ndim), *parents.shape, *[1] * (-1 - axis))
        return torch.cat([values, (values if copied is None else copied).take_along_dim(index, axis)], axis)

    whitening = Whitening(grown(mean, -2), grown(scale, -3))
    doubled = StudentMixture(whitening, grown(components.log_share, -1), grown(components.df, -1))
    return _maximize(doubled, grown(white, -2), grown(owned * ~(halved & side), -1, owned * side), grown(say, -1))


def fit_to_draws(components: StudentMixture, position: Tensor, log_weights: Tensor) -> StudentMixture:
    """One step of weighted EM."""
    return _maximize(components, *_memberships(components, position, log_weights))


def _memberships(components: StudentMixture, position: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The points as each component sees them, its part of their weight, and their say in it: a far point has less."""
    white = components.whitening.whiten(position.unsqueeze(-2)).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST)
    d, df = position.shape[-1], components.df
    say = 1 / (1 + white.square().sum(-1) / df)
    constant = ((df + d) / 2).lgamma() - (df / 2).lgamma() - d / 2 * df.log() - components.whitening.log_det
    membership = (components.log_share + constant + (df + d) / 2 * say.log()).softmax(-1)
    return white, log_weights.softmax(0).unsqueeze(-1).to(white) * membership, say


def _maximize(components: StudentMixture, white: Tensor, owned: Tensor, say: Tensor) -> StudentMixture:
    """The M step, in each component's own units. One with few effective points keeps more of its old shape."""
    d, mass = white.shape[-1], owned.sum(0)
    weight = (owned * say / (owned * say).sum(0)).nan_to_num(0.0).unsqueeze(-1)
    weight = weight.masked_fill_(weight < 1e-15, 0)  # subnormal products would take a hundred times as long
    ess = (1 / weight.square().sum(0)).nan_to_num(posinf=0).unsqueeze(-1)
    mean = (weight * white).sum(0)
    centred = (white - mean) * weight.sqrt()
    covariance, eye = len(white) * outer_mean(centred, centred).double(), torch.eye(d).to(white).double()
    size = (ess * covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] + _OLD_POINTS) / (ess + _OLD_POINTS)
    root, failed = torch.linalg.cholesky_ex((ess * covariance + d * size * eye) / (ess + d))
    old = components.whitening
    scale = torch.where(failed[..., None, None] != 0, old.scale, old.scale @ root.to(white))
    return replace(components, whitening=Whitening(old.color(mean[None])[0], scale)).with_shares(mass.log())
