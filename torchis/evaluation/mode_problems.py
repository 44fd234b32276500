r"""One annealing problem for each mode of each example.

With a mixture :math:`\sum_j Z_j q_j` of the fitted modes, the modes' shares :math:`\rho_j(z)` of it add up to one.
So :math:`p(x) = \sum_j \int p(x, z) \rho_j(z) dz` exactly, however poor the fits, and each term can be annealed from
its own :math:`q_j`, in its own whitened coordinates. Most examples have one mode, and then :math:`\rho = 1`.
"""

import math
import weakref
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints

from ..approximation.mode_search import Modes
from ..runtime.operations import gradient_only
from ..runtime.waits import indices_of
from ..targets.path import Path, State, blend, forgiving
from ..targets.whitening import Whitening
from .joint import Joint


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
        return noise * (self._df / Chi2(noise.new_full((), self._df)).sample((*noise.shape[:-1], 1))).sqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        d, df = self.event_shape[0], self._df
        constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(math.pi * df)
        return constant - (df + d) / 2 * (value.square().sum(-1) / df).log1p()

    def gradient(self, value: Tensor) -> Tensor:
        return value * (-(self._df + self.event_shape[0]) / (self._df + value.square().sum(-1, keepdim=True)))


@dataclass(frozen=True, eq=False)
class ModeProblems:
    """A batch of problems: mode ``mode[i]`` of example ``example[i]``.

    The first ``shared`` of them are those whose example has several modes.
    """

    joint: Joint
    modes: Modes
    example: Tensor
    mode: Tensor
    shared: int
    whitening: Whitening  # of each problem's start

    @classmethod
    def of(cls, joint: Joint, modes: Modes) -> "ModeProblems":
        """One for each mode that is in use. Every example has some."""
        used = modes.log_mass.isfinite()
        several, every = used.sum(-1, keepdim=True) > 1, torch.arange(len(used), device=used.device)
        shared, alone = indices_of(used & several, used & ~several) if used.shape[-1] > 1 else (every[:0], every)
        place = torch.cat([shared, alone])
        example, mode = place // used.shape[-1], place % used.shape[-1]
        return cls(joint, modes, example, mode, len(shared), modes.whitening[example, mode])

    def __len__(self) -> int:
        return len(self.example)

    def part(self, index: Tensor, shared: int) -> "ModeProblems":
        """The problems at the rising ``index``, of which so many are ``shared``."""
        return ModeProblems(
            self.joint, self.modes, self.example[index], self.mode[index], shared, self.whitening[index]
        )


class ModePath(Path):
    """From the start to each problem's part of the posterior, in its whitened coordinates.

    Only forces use the joint's precision; densities are float32. All but the model is differentiated in closed form.
    """

    initial: Start

    def __init__(self, problems: ModeProblems) -> None:
        self._whitening, self._fast = problems.whitening, problems.joint[problems.example]
        self._exact = replace(self._fast, precision="float32")
        path = weakref.proxy(self)  # a cycle would keep each block's fits until Python next collects garbage
        super().__init__(lambda white: path._target(path._exact, white)[0], Start(self._whitening.mean))
        self._log_det = self._whitening.log_det
        self._several = slice(problems.shared)
        rivals = problems.modes[problems.example[self._several]]
        self._log_peaks = rivals.log_mass - rivals.whitening.log_det
        places = torch.arange(rivals.log_mass.shape[-1], device=problems.mode.device)
        self._own = problems.mode[self._several, None] == places
        self._to_rivals = _relative(self._whitening[self._several, None], rivals.whitening)

    def enter(self, samples: Tensor) -> tuple[State, Tensor]:
        state = self.evaluate(samples)  # a NaN here stays in the chain's weight, where the verdict finds it
        return state, torch.zeros_like(state.log_target, dtype=torch.float64)

    def evaluate(self, position: Tensor) -> State:
        log_target, gradient = self._target(self._exact, position)
        return State(position, self.initial.log_prob(position), log_target, self.initial.gradient(position), gradient)

    def force(self, position: Tensor, beta: float) -> Tensor:
        with gradient_only():
            return blend(self.initial.gradient(position), self._target(self._fast, position)[1], beta)

    def log_ratio(self, white: Tensor) -> Tensor:
        """That of the state at ``white``, without the cost of a gradient."""
        value = forgiving(self._exact, self._whitening.color(white).contiguous()) + self._log_det
        if len(self._own):
            value[:, self._several] += self._log_shares(white)[0].where(self._own, 0).sum(-1)
        return (value - self.initial.log_prob(white)).masked_fill(value.isneginf(), -math.inf)

    def _log_shares(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """Of each mode of the shared problems, and the positions in each mode's own coordinates."""
        seen = self._to_rivals.color(white[:, self._several, None].expand(-1, *self._own.shape, -1))
        return (self._log_peaks + self.initial.log_prob(seen)).log_softmax(-1), seen

    def _target(self, joint: Joint, white: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = joint.differentiate(self._whitening.color(white).contiguous())
        value, gradient = value + self._log_det, self._whitening.pull(gradient).contiguous()
        if len(self._own):
            log_share, seen = self._log_shares(white)
            slopes = (self._own.to(value) - log_share.exp()).unsqueeze(-1) * self.initial.gradient(seen)
            value[:, self._several] += log_share.where(self._own, 0).sum(-1)
            gradient[:, self._several] += self._to_rivals.pull(slopes).sum(-2)
        return value, gradient


def _relative(whitening: Whitening, other: Whitening) -> Whitening:
    """The map from the whitened coordinates of ``whitening`` to those of ``other``."""
    mean = other.whiten(whitening.mean[None])[0]
    if not whitening.dense:
        return Whitening(mean, whitening.scale / other.scale)
    return Whitening(mean, torch.linalg.solve_triangular(other.scale, whitening.scale, upper=False))


def log_shares(modes: Modes, position: Tensor) -> Tensor:
    r""":math:`\log \rho_j` at ``[n, batch, d]``, as ``[n, batch, modes]``."""
    white = modes.whitening.whiten(position.unsqueeze(-2))
    return (modes.log_mass - modes.whitening.log_det + Start(modes.whitening.mean).log_prob(white)).log_softmax(-1)
