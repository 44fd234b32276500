"""Whitening: affine maps under which a distribution looks standard normal."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from ..core.densities import base_of

# A dense whitening costs d² a move, and needs several draws for each dimension.
DENSE_DIMENSIONS = 256
_DRAWS_PER_DIMENSION = 3
# From so many vectors on, it pays to invert a scale: a CPU multiplies about three times as fast as it solves.
_MANY_COLUMNS, _COLUMNS_PER_DIMENSION = 256, 4


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map ``white -> mean + scale @ white``, for vectors of shape ``[n, *batch, d]``.

    ``mean`` is ``[*batch, d]``. ``scale`` is lower triangular, ``[*batch, d, d]``, or a diagonal, ``[*batch, d]``.
    """

    mean: Tensor
    scale: Tensor

    @property
    def dense(self) -> bool:
        return self.scale.ndim > self.mean.ndim

    @property
    def log_det(self) -> Tensor:
        return (self.scale.diagonal(dim1=-2, dim2=-1) if self.dense else self.scale).log().sum(-1)

    def stretch(self, white: Tensor) -> Tensor:
        """``scale @ white``: a whitened displacement, in the original coordinates."""
        return _rows_times(white, self.scale.mT) if self.dense else white * self.scale

    def pull(self, gradient: Tensor) -> Tensor:
        """``scale.T @ gradient``: a gradient, in the whitened coordinates."""
        return _rows_times(gradient, self.scale) if self.dense else gradient * self.scale

    def push(self, gradient: Tensor) -> Tensor:
        """The inverse of :meth:`pull`: a whitened gradient, in the original coordinates."""
        if not self.dense:
            return gradient / self.scale
        return torch.linalg.solve_triangular(self.scale.mT, gradient.movedim(0, -1), upper=True).movedim(-1, 0)

    def color(self, white: Tensor) -> Tensor:
        return self.mean + self.stretch(white)

    def whiten(self, position: Tensor) -> Tensor:
        if not self.dense:
            return (position - self.mean) / self.scale
        columns = (position - self.mean).movedim(0, -1)
        d, n = columns.shape[-2:]
        if n < max(_MANY_COLUMNS, _COLUMNS_PER_DIMENSION * d):
            return torch.linalg.solve_triangular(self.scale, columns, upper=False).movedim(-1, 0)
        eye = torch.eye(d, dtype=torch.float64, device=columns.device)
        return (torch.linalg.solve_triangular(self.scale.double(), eye, upper=False).to(columns) @ columns).movedim(
            -1, 0
        )

    def toward(self, other: "Whitening", share: float) -> "Whitening":
        """The whitening that lies ``share`` of the way to ``other``."""
        return Whitening(self.mean.lerp(other.mean, share), self.scale.lerp(other.scale, share))

    def as_dense(self) -> "Whitening":
        return self if self.dense else Whitening(self.mean, torch.diag_embed(self.scale))

    def reshape(self, *batch: int) -> "Whitening":
        event = self.scale.shape[self.mean.ndim - 1 :]
        return Whitening(self.mean.reshape(*batch, event[0]), self.scale.reshape(*batch, *event))

    def __getitem__(self, index: int | Tensor | slice | tuple) -> "Whitening":
        return Whitening(self.mean[index], self.scale[index])


def _rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    if rows.ndim == matrix.ndim and matrix.shape[:-2] in ((), (1,)):  # one matrix, whose product takes fewer calls
        return rows @ (matrix[0] if matrix.ndim > 2 else matrix)
    return (rows.movedim(0, -2) @ matrix).movedim(-2, 0)


def outer_mean(a: Tensor, b: Tensor) -> Tensor:
    """The mean of ``a_i b_i^T`` over draws: ``[n, *batch, d]`` to ``[*batch, d, d]``."""
    return a.movedim(0, -1) @ b.movedim(0, -2) / len(a)


def gaussian_whitening(distribution: Distribution) -> Whitening | None:
    """The whitening under which ``distribution`` is exactly standard normal, if it is Gaussian."""
    shape = (*distribution.batch_shape, distribution.event_shape.numel())
    if isinstance(distribution, MultivariateNormal):
        return Whitening(distribution.loc.detach(), distribution.scale_tril.detach())
    if isinstance(base := base_of(distribution), Normal):
        return Whitening(base.loc.detach().reshape(shape), base.scale.detach().reshape(shape))
    return None


def fit_whitening(position: Tensor, gradient: Tensor | None = None) -> Whitening:
    r"""A preconditioner from equally weighted draws and, if known, the gradients of the log density at them.

    With gradients, the covariance :math:`\Sigma` solves :math:`\Sigma \, Cov(g) \, \Sigma = Cov(x)`. That is exact for
    a Gaussian, and otherwise lies between the spread of the draws and the local curvature.
    """
    n, d = len(position), position.shape[-1]
    mean = position.mean(0)
    centred = (position - mean).double()
    spread = centred.square().mean(0).sqrt()
    spread = torch.where(spread > 0, spread, 1e-3 * mean.abs() + 1e-6)  # all draws are copies of one
    centred = centred / spread
    if gradient is not None:
        gradient = gradient.double().nan_to_num(0.0, 0.0, 0.0) * spread
        gradient = gradient - gradient.mean(0)
    # Cov(g) is at least the inverse of Cov(x), except at a hard edge, which gradients do not see: hence the clamps.
    if d > DENSE_DIMENSIONS or n < _DRAWS_PER_DIMENSION * d:
        if gradient is not None:
            spread = spread * gradient.square().mean(0).clamp(min=1) ** -0.25
        return Whitening(mean, spread.to(mean.dtype))
    eye = torch.eye(d, dtype=torch.float64, device=position.device)
    root = torch.linalg.cholesky(outer_mean(centred, centred) + 1e-6 * eye)
    if gradient is not None:
        pulled = _rows_times(gradient, root)
        curvature, axes = torch.linalg.eigh(outer_mean(pulled, pulled))
        root = root @ (axes * curvature.clamp(1, 1e16).unsqueeze(-2) ** -0.25)
        root = torch.linalg.cholesky(root @ root.mT + 1e-14 * eye)
    return Whitening(mean, (spread.unsqueeze(-1) * root).to(mean.dtype))
