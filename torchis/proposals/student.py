"""The multivariate Student-t distribution."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints

from ..runtime.arguments import check_positive


class MultivariateStudentT(Distribution):
    r"""A Gaussian with a random scale, whose polynomial tails keep importance weights bounded.

    .. math:: q(x) \propto \left(1 + \lVert L^{-1}(x - \mu) \rVert^2 / \nu\right)^{-(\nu + d)/2}

    Args:
        df: The degrees of freedom :math:`\nu`, a number or ``[*batch]``.
        loc: :math:`\mu`, of shape ``[*batch, d]``.
        scale_tril: :math:`L`, lower triangular with a positive diagonal, ``[*batch, d, d]``.

    Example:
        >>> q = tis.proposals.MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2))
        >>> q.rsample([5]).shape, q.variance
        (torch.Size([5, 2]), tensor([2., 2.]))
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, df: float | Tensor, loc: Tensor, scale_tril: Tensor, validate_args: bool | None = None) -> None:
        if loc.ndim < 1 or scale_tril.shape[-2:] != 2 * loc.shape[-1:]:
            raise ValueError(
                f"loc has shape {list(loc.shape)} and scale_tril {list(scale_tril.shape)}; "
                "expected [*batch, d] and [*batch, d, d]."
            )
        if not isinstance(df, Tensor):
            check_positive("df", df)
        df = torch.as_tensor(df, dtype=loc.dtype, device=loc.device)
        batch = torch.Size(np.broadcast_shapes(df.shape, loc.shape[:-1], scale_tril.shape[:-2]))
        self.df, self.loc = df.expand(batch), loc.expand(*batch, -1)
        self.scale_tril = scale_tril.expand(*batch, -1, -1)
        self._tril = scale_tril  # unexpanded, so that a shared matrix is never copied
        super().__init__(batch, loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MultivariateStudentT":
        return MultivariateStudentT(self.df.expand(batch_shape), self.loc, self._tril, self._validate_args)

    @property
    def mean(self) -> Tensor:
        return self.loc.masked_fill(self.df.unsqueeze(-1) <= 1, math.nan)

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def covariance_matrix(self) -> Tensor:
        r""":math:`L L^\top \nu / (\nu - 2)`; NaN where :math:`\nu \le 2` and there is none."""
        factor = (self.df / (self.df - 2)).masked_fill(self.df <= 2, math.nan)
        return factor[..., None, None] * (self._tril @ self._tril.mT)

    @property
    def variance(self) -> Tensor:
        infinite = ((self.df > 1) & (self.df <= 2)).unsqueeze(-1)
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1).masked_fill(infinite, math.inf)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.loc.new_empty(self._extended_shape(sample_shape)).normal_()
        stretch = self.df.sqrt() * Chi2(self.df, validate_args=False).rsample(sample_shape).rsqrt()
        with torch.autocast(noise.device.type, enabled=False):
            return self.loc + torch.einsum("...ij,...j->...i", self._tril, noise) * stretch.unsqueeze(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return self._log_prob_at(squared_distance(value - self.loc, self._tril))

    def _log_prob_at(self, distance: Tensor) -> Tensor:
        """The log density at that squared distance from ``loc``."""
        d, df = self.event_shape[0], self.df.double()  # the log-gammas nearly cancel when df is large
        constant = torch.lgamma((df + d) / 2) - torch.lgamma(df / 2) - d / 2 * (math.pi * df).log()
        log_volume = self._tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return constant.to(distance) - log_volume - (self.df + d) / 2 * (distance / self.df).log1p()


def squared_distance(offset: Tensor, tril: Tensor) -> Tensor:
    r""":math:`\lVert L^{-1} x \rVert^2` for offsets ``[*draws, *batch, d]``, in one solve for each matrix."""
    draws = offset.shape[: offset.ndim - tril.ndim + 1]
    columns = offset.reshape(draws.numel(), *offset.shape[len(draws) :]).movedim(0, -1)
    white = torch.linalg.solve_triangular(tril.to(offset.dtype), columns, upper=False)
    return white.square().sum(-2).movedim(-1, 0).reshape(offset.shape[:-1])
