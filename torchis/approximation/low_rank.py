r"""A Gaussian whose covariance is diagonal but for a few directions, fitted from gradients in any dimension.

Where the fit is right, the whitened gradient at :math:`\epsilon` is :math:`-\epsilon`. What is left over points along
the directions in which the fit is most wrong. Each round adds those to its basis, measures the curvature within the
basis, and keeps the directions that matter, as block eigensolvers do.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.shapes import align
from ..targets.whitening import Whitening, outer_mean
from .density import BatchedDensity

# These were chosen by trial, on the ladders of experiments/studies/mnist_programs.py.
_NEW_DIRECTIONS, MOST_DIRECTIONS, _MOST_ROUNDS = 24, 48, 6
_FLATTEST = 0.3  # curvature, in the last fit's units: a direction widens by a bounded factor in a round
_FLATTEST_STEP = 0.7  # and the mean moves as if the curvature were at least this, since a flat stretch soon ends
_SLIGHT = 0.01  # squared log scale of a direction that is not worth its arithmetic
_GAIN = 0.5  # nats of misfit that a round must remove on average, and a fifth of what is left, to earn another
# A direction that is far too narrow leaves a misfit of only 1, and so gains little in a round. Rounds go on while the
# part that a Gaussian can remove is so many times the rest, and more than slight.
_PLAINLY_GAUSSIAN, _SLIGHT_MISFIT = 8.0, 0.1
_SIGNIFICANT = 5.0  # standard errors by which a coordinate's own curvature must be off to be corrected
_MOST_RESCALINGS = 4


@dataclass(frozen=True, eq=False)
class LowRank:
    """The map ``white -> diagonal.color(white + basis @ ((stretch - 1) * (basis.T @ white)))`` on ``[n, batch, d]``.

    ``basis`` is ``[batch, d, rank]`` with orthonormal columns, and ``stretch`` is ``[batch, rank]``.
    """

    diagonal: Whitening
    basis: Tensor
    stretch: Tensor

    def __getitem__(self, index: Tensor | slice) -> "LowRank":
        return LowRank(self.diagonal[index], self.basis[index], self.stretch[index])

    @property
    def log_det(self) -> Tensor:
        return self.diagonal.log_det + self.stretch.log().sum(-1)

    def color(self, white: Tensor) -> Tensor:
        return self.diagonal.color(self._scaled(white, self.stretch))

    def whiten(self, position: Tensor) -> Tensor:
        return self._scaled(self.diagonal.whiten(position), 1 / self.stretch)

    def pull(self, gradient: Tensor) -> Tensor:
        return self._scaled(self.diagonal.pull(gradient), self.stretch)

    def _scaled(self, vectors: Tensor, factors: Tensor) -> Tensor:
        rows = vectors.transpose(0, 1)
        return torch.baddbmm(rows, (rows @ self.basis) * (factors - 1).unsqueeze(1), self.basis.mT).transpose(0, 1)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The mean square of what a fit leaves of the whitened gradient, ``[batch]``, in three parts that add up.

    ``offset`` is constant, and ``odd`` changes sign with the position, as a wrong covariance makes it do. No Gaussian
    can remove ``even``.
    """

    offset: Tensor
    odd: Tensor
    even: Tensor

    @property
    def total(self) -> Tensor:
        return self.offset + self.odd + self.even


class _Probe:
    """Whitened gradients at pairs of opposite points, whose covariance within ``basis`` is exactly the fit's."""

    def __init__(self, density: BatchedDensity, fit: LowRank, basis: Tensor) -> None:
        (batch, d, rank), like = basis.shape, fit.diagonal.mean
        pairs = max(rank, _NEW_DIRECTIONS)
        signs = like.new_empty(batch, pairs, d).normal_().sign()
        self.design = torch.linalg.qr(like.new_empty(pairs, rank).normal_()).Q * pairs**0.5
        self.white = torch.baddbmm(signs, self.design - signs @ basis, basis.mT).transpose(0, 1)
        value, gradient = density.with_gradient(fit.color(torch.cat([self.white, -self.white])))
        ahead, behind = fit.pull(gradient).chunk(2)
        self.odd, even = (ahead - behind) / 2, (ahead + behind) / 2
        self.slope = even.mean(0)
        odd = (self.odd + self.white).square().sum(-1).mean(0).masked_fill(value.isneginf().any(0), torch.inf)
        self.misfit = Misfit(self.slope.square().sum(-1), odd, (even - self.slope).square().sum(-1).mean(0))


def fit_low_rank(density: BatchedDensity, diagonal: Whitening) -> tuple[LowRank, Misfit]:
    """The best fit that was met on the way from ``diagonal``, whose mean should lie in the bulk, and its misfit."""
    none = diagonal.mean.new_zeros(*diagonal.mean.shape, 0)
    fit = LowRank(diagonal, none, none[:, 0])
    probe = _Probe(density, fit, none)
    for _ in range(_MOST_RESCALINGS):
        if (factor := _rescaling(probe)).log().square().sum(-1).mean() < _GAIN:
            break
        fit = LowRank(Whitening(fit.diagonal.mean, fit.diagonal.scale * factor), none, none[:, 0])
        probe = _Probe(density, fit, none)
    best, least = fit, probe.misfit
    for turn in range(_MOST_ROUNDS):
        left = (probe.odd + probe.white).permute(1, 2, 0)
        left = left - fit.basis @ (fit.basis.mT @ left)
        new = left @ torch.linalg.eigh(left.mT.double() @ left.double())[1][..., -_NEW_DIRECTIONS:].to(left)
        basis = torch.linalg.qr(torch.cat([fit.basis, new], -1)).Q
        probe, before = _Probe(density, fit, basis), least.total
        better = probe.misfit.total < least.total
        best = _where(better, fit, best)
        least = Misfit(**{name: part.where(better, getattr(least, name)) for name, part in vars(probe.misfit).items()})
        gain = (before - least.total).nan_to_num(0.0, _GAIN).mean()
        stalled = (gain < (0.2 * least.total.median()).clamp(min=_GAIN)) & (least.offset.mean() < _GAIN)
        if turn and stalled & ~(least.odd > _PLAINLY_GAUSSIAN * least.even + _SLIGHT_MISFIT).any():
            break
        fit = _refitted(fit, basis, probe)
    return best, least


def _rescaling(probe: _Probe) -> Tensor:
    """Factors for the scales whose own curvature is plainly off, and 1 for the rest."""
    products = -probe.odd * probe.white
    curvature, error = products.mean(0), products.std(0) / len(products) ** 0.5
    off = ((curvature - 1).abs() > _SIGNIFICANT * error) & (curvature > -error)
    return torch.where(off, curvature.maximum(error).clamp(min=1e-4).rsqrt(), 1)


def _refitted(fit: LowRank, basis: Tensor, probe: _Probe) -> LowRank:
    """``fit`` with the curvature that ``probe`` saw within ``basis``, whose first columns are those of the fit."""
    within = (probe.odd.transpose(0, 1) @ basis).transpose(0, 1).double()
    linear = -outer_mean(within, probe.design.double().unsqueeze(1).expand_as(within))
    curvature, axes = torch.linalg.eigh((linear + linear.mT) / 2)
    curvature = torch.where(curvature < -1, -curvature, curvature.clamp(min=_FLATTEST))
    covariance = (axes / curvature.unsqueeze(-2)) @ axes.mT
    reach = (axes / curvature.clamp(min=_FLATTEST_STEP).unsqueeze(-2)) @ axes.mT
    along = (probe.slope.unsqueeze(1) @ basis).double()
    outside = (probe.odd.square().sum(-1) - within.square().sum(-1)).mean(0) / max(basis.shape[1] - basis.shape[2], 1)
    damping = outside.clamp(min=1).rsqrt().unsqueeze(-1).to(basis)  # the curvature elsewhere is known only on average
    step = damping * probe.slope + ((along @ reach - damping.unsqueeze(1) * along).to(basis) @ basis.mT).squeeze(1)
    step = step / (step.square().mean(-1, keepdim=True).sqrt() / 2).clamp(min=1)
    old = torch.nn.functional.pad(fit.stretch, (0, basis.shape[-1] - fit.stretch.shape[-1]), value=1.0).double()
    variance, axes = torch.linalg.eigh(old.unsqueeze(-1) * covariance * old.unsqueeze(-2))
    stretch = variance.clamp(min=1e-12).sqrt()
    size, order = stretch.log().square().sort(-1, descending=True)
    order = order[:, : min(max(int((size > _SLIGHT).sum(-1).amax()), 1), MOST_DIRECTIONS)]
    kept = basis @ axes.take_along_dim(order.unsqueeze(1), -1).to(basis)
    return LowRank(Whitening(fit.color(step[None])[0], fit.diagonal.scale), kept, stretch.gather(-1, order).to(basis))


def _where(choice: Tensor, first: LowRank, second: LowRank) -> LowRank:
    """For each problem, ``first`` where ``choice`` and else ``second``. Directions that are added stretch by 1."""
    rank = max(first.stretch.shape[-1], second.stretch.shape[-1])

    def parts(fit: LowRank) -> list[Tensor]:
        more = (0, rank - fit.stretch.shape[-1])
        pad = torch.nn.functional.pad
        return [fit.diagonal.mean, fit.diagonal.scale, pad(fit.basis, more), pad(fit.stretch, more, value=1.0)]

    mean, scale, basis, stretch = (
        a.where(align(choice, a), b) for a, b in zip(parts(first), parts(second), strict=True)
    )
    return LowRank(Whitening(mean, scale), basis, stretch)
