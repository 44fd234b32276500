r"""One annealing problem for each mode of each example.

With a mixture :math:`\sum_j Z_j q_j` of the fitted modes, the modes' shares :math:`\rho_j(z)` of it add up to one.
So :math:`p(x) = \sum_j \int p(x, z) \rho_j(z) dz` exactly, however poor the fits, and each term can be annealed from
its own :math:`q_j`, in its own whitened coordinates. Most examples have one mode, and then :math:`\rho = 1`.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints

from ..annealing.frames import Frame
from ..annealing.path import Density, Path
from ..runtime.kernels import gradient_only
from .joint import Joint
from .modes import Modes


class Start(Distribution):
    """A standard Student-t on ``d`` coordinates: nearly Gaussian in the bulk, but wider than the posterior far out."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, like: Tensor) -> None:
        super().__init__(like.shape[:-1], like.shape[-1:], validate_args=False)
        self._like = like
        self._df = 4 + like.shape[-1] ** 2 / 4  # which keeps it close to a Gaussian in any dimension

    @property
    def divergence_from_gaussian(self) -> float:
        """Roughly, the symmetric KL divergence: what is left to anneal even when the fit is exact."""
        d = self.event_shape[0]
        return min(1.5 * d * (d + 2) / self._df**2, 0.25)

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        noise = self._like.new_empty(self._extended_shape(sample_shape)).normal_()
        return noise * (self._df / Chi2(noise.new_tensor(self._df)).sample((*noise.shape[:-1], 1))).sqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        d, df = self.event_shape[0], self._df
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(math.pi * df)
        return constant - (df + d) / 2 * (value.square().sum(-1) / df).log1p()

    def gradient(self, value: Tensor) -> Tensor:
        return value * (-(self._df + self.event_shape[0]) / (self._df + value.square().sum(-1, keepdim=True)))


@dataclass(frozen=True, eq=False)
class Strata:
    """A batch of problems: mode ``mode[i]`` of example ``example[i]``. Index it to keep or repeat some."""

    joint: Joint
    modes: Modes
    example: Tensor
    mode: Tensor

    def __len__(self) -> int:
        return len(self.example)

    def __getitem__(self, index: Tensor | slice) -> "Strata":
        return replace(self, example=self.example[index], mode=self.mode[index])

    @property
    def frame(self) -> Frame:
        return self.modes.frame[self.example, self.mode]  # type: ignore[index]

    def density(self, joint: Joint) -> Density:
        """Each problem's part of ``joint``, in its whitened coordinates."""
        joint, frame = joint[self.example], self.frame
        log_det = frame.log_det
        (several,) = (self.modes.log_mass.isfinite().sum(-1) > 1)[self.example].nonzero(as_tuple=True)
        rivals = self.modes[self.example[several]]
        rows, own = torch.arange(len(several), device=several.device), self.mode[several]

        def log_density(white: Tensor) -> Tensor:
            position = frame.color(white)
            value = joint(position) + log_det
            if len(several):
                value = value.index_add(1, several, log_shares(rivals, position[:, several])[:, rows, own])
            return value

        return log_density

    def path(self) -> Path:
        """From the start to the posterior's part. Only forces use the joint's precision; densities are float32."""
        exact, rough = self.density(replace(self.joint, precision="float32")), self.density(self.joint)
        return _Path(exact, Start(self.frame.mean), chunk_size=self.joint.draws_for(len(self)), rough_target=rough)


class _Path(Path):
    """With the start's gradient in closed form, and no value worked out for a force."""

    initial: Start

    def _start(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self.initial.log_prob(position), self.initial.gradient(position)

    def force(self, position: Tensor, beta: float) -> Tensor:
        with gradient_only():
            return super().force(position, beta)


def log_shares(modes: Modes, position: Tensor) -> Tensor:
    r""":math:`\log \rho_j` at ``[n, batch, d]``, as ``[n, batch, modes]``."""
    white = modes.frame.whiten(position.unsqueeze(-2))
    return (modes.log_mass - modes.frame.log_det + Start(modes.frame.mean).log_prob(white)).log_softmax(-1)
