"""Metropolis kernels that need no gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Independent

from ..runtime.checks import check_positive
from .frames import Frame
from .kernel import Kernel, Move, Tuning, metropolis
from .path import Path, State


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Kernel):
    r"""Random-walk Metropolis, :math:`x + \epsilon \xi`: the default for a target without gradients.

    The arguments are those of :class:`HMC`.
    """

    step_size: float | None = None
    precondition: bool = True

    _ideal_acceptance = 0.3

    def __post_init__(self) -> None:
        if self.step_size is not None:
            check_positive("step_size", self.step_size)

    def _first_step_size(self, dimensions: int) -> float:
        return 2.38 / dimensions**0.5

    def _move(self, state: State, path: Path, beta: float, tuning: Tuning) -> Move:
        noise = tuning.step_size.unsqueeze(-1).to(state.position.dtype) * torch.randn_like(state.position)
        step = noise if tuning.frame is None else tuning.frame.stretch(noise)
        return metropolis(state, path.evaluate(state.position + step), beta)


@dataclass(frozen=True)
class Redraw(Kernel):
    """Propose to redraw a random share of the variables from ``initial``: the default for discrete samples.

    The share is the tuned step size. If ``initial`` is not ``Independent``, all are redrawn at once.
    """

    _free = False
    _ideal_acceptance = 0.6

    def _first_step_size(self, dimensions: int) -> float:
        return 0.5

    def _tuning(self, step_size: Tensor, frame: Frame | None = None) -> Tuning:
        return Tuning(step_size.clamp(max=1), frame)

    def _move(self, state: State, path: Path, beta: float, tuning: Tuning) -> Move:
        factor = path.initial
        while isinstance(factor, Independent):
            factor = factor.base_dist
        fresh = path.coordinates.to_position(path.initial.sample(state.position.shape[:1]))
        size = factor.event_shape.numel()  # one variable may span several entries, as a one-hot vector does
        noise = torch.rand(*fresh.shape[:-1], fresh.shape[-1] // size, device=fresh.device)
        chosen = (noise < tuning.step_size.unsqueeze(-1)) | (noise == noise.amin(-1, keepdim=True))
        proposed = path.evaluate(torch.where(chosen.repeat_interleave(size, -1), fresh, state.position))
        return metropolis(state, proposed, beta, state.log_start - proposed.log_start)
