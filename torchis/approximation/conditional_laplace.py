r"""A proposal for funnels: draw the scales, then fit a Gaussian to everything else given those scales.

No fixed mixture follows a funnel into its neck. But with the few scales s held fixed, the rest x of a hierarchical
model is nearly Gaussian, and Newton's method finds that Gaussian at any depth. The fit is made before x is drawn, so
:math:`p(s, x) / (q(s) \, q(x \mid s))` is an exact importance weight, however poor the fit is.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.resampling import take
from ..proposals.student import MultivariateStudentT
from ..runtime.torch_modes import unvalidated
from ..targets.path import Path
from ..targets.whitening import Whitening, fit_whitening
from .student_mixture import StudentMixture, fit_to_draws, soften

SETTLED = 0.02  # the share of fits that may be unfinished, and so of mass that may be lost: under any usual error
_USUAL_PASSES, _MOST_PASSES, _ANCHORS = 2, 6, 128  # chosen by trial on the funnels of experiments/studies
_SAME_FIT = 0.01  # about the nats between two fits; drawing from the wrong one then costs a few percent of the ESS
_CHUNK = 2**21  # entries of the matrices fitted at once
_LONGEST_STEP = 3.0  # in each coordinate's overall standard deviations


@dataclass(frozen=True, eq=False)
class ConditionalLaplace:
    """The proposal. Each fit starts from the nearest of some earlier ones.

    Attributes:
        order: The coordinates, the scales first.
        marginal: q(s).
        anchors, fits: Earlier scales ``[m, *batch, scales]``, and their Gaussians, of batch shape ``[m, *batch]``.
        spread: Each coordinate's overall standard deviation, in that order.
        passes: Newton steps in a fit.
        unsettled: The share of the anchors' fits that those steps left far from their goal. Such a fit's draws
            all have tiny weights, so its mass is lost without a trace.
    """

    path: Path
    order: Tensor
    marginal: StudentMixture
    anchors: Tensor
    fits: Whitening
    spread: Tensor
    passes: int = _USUAL_PASSES
    unsettled: float = 1.0

    @staticmethod
    def around(path: Path, particles: Tensor, scale_axes: list[int]) -> "ConditionalLaplace":
        """A first version, from approximate draws of the target."""
        rest = sorted(set(range(particles.shape[-1])) - set(scale_axes))
        order = torch.tensor(scale_axes + rest, device=particles.device)
        s, x = particles[..., scale_axes], particles[..., rest]
        spread = particles[..., order].std(0).clamp(min=1e-30)
        fits = Whitening(x.mean(0, keepdim=True), torch.diag_embed(spread[None, ..., len(scale_axes) :]) / 2)
        return ConditionalLaplace(path, order, StudentMixture.single(fit_whitening(s), 5.0), s[:1], fits, spread)

    @property
    def cost(self) -> int:
        """Evaluations of the target for each draw, its own included."""
        return self.passes * (2 * self.fits.mean.shape[-1] + 1) + 1

    def draw(self, n: int) -> tuple[Tensor, Tensor]:
        """``n`` positions and their log densities."""
        marginal = self.marginal.distribution()
        positions, densities = [], []
        for s in marginal.sample(torch.Size([n])).split(self._rows):
            conditional = self._conditional(s)
            x = conditional.sample()
            positions.append(self._join(s, x))
            densities.append(marginal.log_prob(s) + conditional.log_prob(x))
        return torch.cat(positions), torch.cat(densities)

    def log_prob(self, position: Tensor) -> Tensor:
        marginal = self.marginal.distribution()
        parts = map(self._split, position.split(self._rows))
        return torch.cat([marginal.log_prob(s) + self._conditional(s).log_prob(x) for s, x in parts])

    def refit(self, position: Tensor, log_weights: Tensor) -> "ConditionalLaplace":
        """With q(s) fitted to weighted draws, and anchors among them."""
        s, _ = self._split(position)
        marginal = fit_to_draws(self.marginal, s, soften(log_weights, 0.15))
        marginal = replace(marginal, whitening=Whitening(marginal.whitening.mean, 1.15 * marginal.whitening.scale))
        anchors = s[: min(_ANCHORS, self._rows)]
        first = self._newton(anchors, self._nearest(anchors), averaged=self.passes == 1)
        fits = self._improved(anchors, first, self.passes - 1)
        better = self._newton(anchors, fits, averaged=True)
        missed = better.whiten(fits.mean.unsqueeze(0))[0].square().sum(-1)
        unsettled = float((~(missed < 4 + fits.mean.shape[-1] / 10)).float().mean(0).amax())
        # The first fits start from one poor anchor, so they are no guide to how many passes later ones need.
        passes = min(self.passes + (unsettled > SETTLED and len(self.anchors) > 1), _MOST_PASSES)
        # One pass is exact if the rest is Gaussian given the scales.
        passes = 1 if _coincide(first, better) else max(passes, _USUAL_PASSES)
        return replace(self, marginal=marginal, anchors=anchors, fits=better, passes=passes, unsettled=unsettled)

    @property
    def _rows(self) -> int:
        return max(_CHUNK // self.fits.scale[0].numel(), 1)

    def _split(self, position: Tensor) -> tuple[Tensor, Tensor]:
        count = self.anchors.shape[-1]
        return position[..., self.order[:count]], position[..., self.order[count:]]

    def _join(self, s: Tensor, x: Tensor) -> Tensor:
        return torch.cat([s.expand(*x.shape[:-1], -1), x], -1).index_select(-1, self.order.argsort())

    def _conditional(self, s: Tensor) -> Distribution:
        whitening = self._improved(s, self._nearest(s), self.passes)
        df = 8.0 + 2 * whitening.mean.shape[-1]
        return MultivariateStudentT(df, whitening.mean, whitening.scale, validate_args=False)

    def _nearest(self, s: Tensor) -> Whitening:
        unit = self.spread[..., : s.shape[-1]]
        nearest = torch.cdist((s / unit).movedim(0, -2), (self.anchors / unit).movedim(0, -2)).argmin(-1).movedim(-1, 0)
        return Whitening(take(self.fits.mean, nearest), take(self.fits.scale, nearest))

    def _improved(self, s: Tensor, whitening: Whitening, passes: int) -> Whitening:
        for remaining in reversed(range(passes)):
            whitening = self._newton(s, whitening, averaged=not remaining)
        return whitening

    def _newton(self, s: Tensor, whitening: Whitening, *, averaged: bool) -> Whitening:
        """One step, with the curvature taken from gradients one standard deviation each way along each axis.

        If ``averaged``, it seeks the point where the mean gradient is zero, which allows for skew.
        """
        d = whitening.mean.shape[-1]
        axes = whitening.scale.movedim(-1, 0)
        points = self._join(s, whitening.mean + torch.cat([-axes, axes, torch.zeros_like(axes[:1])]))
        with unvalidated():
            _, gradient = self.path.probe(points.flatten(0, 1))
        assert gradient is not None
        below, above, centre = gradient.index_select(-1, self.order[-d:]).unflatten(0, (2 * d + 1, -1)).split(d)
        precision = whitening.pull(below - above).movedim(0, -1).double() / 2
        scale = _inverse_root(whitening.scale, precision.nan_to_num(0.0, 0.0, 0.0))
        # A Gaussian narrower than the spacing of floating-point numbers would not have the density it claims.
        diagonal = scale.diagonal(dim1=-2, dim2=-1)
        diagonal.copy_(diagonal.maximum(16 * torch.finfo(scale.dtype).eps * whitening.mean.abs() + 1e-30))
        fitted = Whitening(whitening.mean, scale)
        slope = centre + ((below + above) / 2 - centre).sum(0) if averaged else centre
        step = fitted.stretch(fitted.pull(slope))[0].nan_to_num(0.0, 0.0, 0.0)
        length = (step / self.spread[..., -d:]).abs().amax(-1, keepdim=True)
        # Where the curvature has not changed since the last fit, the target is Gaussian and a long step is safe.
        steady = (precision.diagonal(dim1=-2, dim2=-1) - 1).abs().amax(-1, keepdim=True) < 0.05
        return Whitening(whitening.mean + step / (length / _LONGEST_STEP).clamp(min=1).masked_fill(steady, 1), scale)


def _coincide(first: Whitening, second: Whitening) -> bool:
    """Whether every one of the ``first`` Gaussians has the centre and the widths of its ``second``."""
    shift = second.whiten(first.mean.unsqueeze(0))[0]
    stretch = (first.scale.diagonal(dim1=-2, dim2=-1) / second.scale.diagonal(dim1=-2, dim2=-1)).log()
    return bool(((shift.square() + stretch.square()).sum(-1) < _SAME_FIT).all())


def _inverse_root(scale: Tensor, precision: Tensor) -> Tensor:
    """``scale`` times the Cholesky factor of the inverse of ``precision``, or of its diagonal where that fails."""
    # Reversing the coordinates turns a factor of the matrix into the inverse of a factor of its inverse.
    root, failed = torch.linalg.cholesky_ex((precision + precision.mT).flip(-2, -1) / 2)
    fallback = torch.diag_embed(precision.diagonal(dim1=-2, dim2=-1).abs().clamp(min=0.25).sqrt())
    root = torch.where(failed[..., None, None] > 0, fallback, root.flip(-2, -1).mT)
    result = torch.linalg.solve_triangular(root, scale.double(), upper=False, left=False).to(scale)
    return torch.where(result.isfinite().all((-2, -1), keepdim=True), result, scale)
