r"""The geometric path :math:`f_\beta = q^{1 - \beta} p^\beta` from a start q to a target p, and chains on it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.densities import Target, log_density, log_prob
from ..core.report import Finding
from ..core.resampling import take
from ..core.supports import confine
from ..runtime.arguments import check_values
from ..runtime.torch_modes import unvalidated
from .budget import Budget
from .coordinates import Coordinates, domain, mappable
from .tested_families import is_tested
from .whitening import gaussian_whitening

Density = Callable[[Tensor], Tensor]


def blend(start: Tensor, target: Tensor, beta: float) -> Tensor:
    """``(1 - beta) start + beta target``, where 0 times infinity is 0."""
    if beta in (0, 1):
        return target if beta else start
    return (1 - beta) * start + beta * target


@dataclass(frozen=True, eq=False)
class State:
    """Chains with both ends of the path evaluated, so that a change of temperature costs nothing.

    Vectors are ``[n, *batch, d]`` and log densities ``[n, *batch]``, all in the path's coordinates.
    """

    position: Tensor
    log_start: Tensor
    log_target: Tensor
    start_gradient: Tensor | None = None
    target_gradient: Tensor | None = None

    @property
    def log_ratio(self) -> Tensor:
        """log p - log q, and -inf wherever p is zero."""
        return (self.log_target - self.log_start).masked_fill(self.log_target.isneginf(), -math.inf)

    def log_density(self, beta: float) -> Tensor:
        return blend(self.log_start, self.log_target, beta)

    def gradient(self, beta: float) -> Tensor:
        assert self.start_gradient is not None and self.target_gradient is not None
        return blend(self.start_gradient, self.target_gradient, beta)

    def take(self, index: Tensor) -> "State":
        """The chains at ``index`` (``[m, *batch]``)."""
        return type(self)(**{name: take(v, index) for name, v in vars(self).items() if v is not None})

    def join(self, other: "State") -> "State":
        """These chains, and then ``other``'s."""
        return State(**{name: torch.cat([v, getattr(other, name)]) for name, v in vars(self).items() if v is not None})

    def where(self, keep: Tensor, other: "State") -> "State":
        """These chains where ``keep``, and ``other``'s elsewhere."""
        masks = {keep.ndim: keep, keep.ndim + 1: keep.unsqueeze(-1)}
        own = {name: v for name, v in vars(self).items() if v is not None}
        return type(self)(**{name: torch.where(masks[v.ndim], v, getattr(other, name)) for name, v in own.items()})


class Path:
    """The path from ``initial`` to ``target``, in coordinates that suit the kernel.

    Args:
        target, initial, support: As in :func:`ais`.
        gradients: Whether states carry gradients.
        free: Whether to move in unconstrained coordinates. Kernels that are written for the samples themselves
            need False.
        whiten: Whether those coordinates make a Gaussian ``initial`` standard normal.
        chunk_size: The most chains that the densities see at once.
        budget: Is charged for each evaluation of the target.
    """

    def __init__(
        self,
        target: Target,
        initial: Distribution,
        *,
        support: Constraint | None = None,
        gradients: bool = True,
        free: bool = True,
        whiten: bool = True,
        chunk_size: int | None = None,
        budget: Budget | None = None,
    ) -> None:
        self.target, self.initial = target, initial
        self.gradients, self.chunk_size, self.budget = gradients, chunk_size, budget
        self.support = domain(target, initial, support, inherit=free)
        gaussian = gaussian_whitening(initial) if free and self.support is None else None
        whitening = gaussian if whiten else None
        self.coordinates = Coordinates(initial.event_shape, mappable(self.support) if free else None, whitening)
        self.findings: list[Finding] = []  # on the start and the kernel, for the result's report
        self.checked_at = 0  # draws at which the target was evaluated by checks before the run
        self._event_dims = len(initial.event_shape)
        self._gaussian = gaussian if gaussian is not None and not whiten and is_tested(initial) else None

    def start(self, n: int) -> tuple[State, Tensor]:
        """``n`` chains drawn from ``initial``, and their log-weights: 0, or -inf outside the target's support."""
        return self.enter(self.initial.sample(torch.Size([n])))

    def draw_positions(self, n: int) -> Tensor:
        """``n`` draws of ``initial``, moved into the target's support, without evaluating it."""
        return self.coordinates.to_position(self._confine(self.initial.sample(torch.Size([n])))[0])

    def enter(self, samples: Tensor) -> tuple[State, Tensor]:
        """Chains at ``samples``, as in :meth:`start`. Here NaN is an error, and not a rejected move."""
        samples, outside = self._confine(samples)
        position = self.coordinates.to_position(samples)
        log_target, target_gradient = self._apply(self.log_target, position)
        check_values("target at the initial draws", log_target, cure="Return -inf where it is zero.")
        log_start, start_gradient = self._start(position)
        state = State(position, log_start, log_target, start_gradient, target_gradient)
        log_weights = torch.zeros_like(log_target, dtype=torch.float64)
        return state, log_weights if outside is None else log_weights.masked_fill(outside, -math.inf)

    def samples(self, state: State) -> Tensor:
        return self.coordinates.to_samples(state.position)[0]

    def log_target(self, position: Tensor) -> Tensor:
        """The target's log density in the path's coordinates."""
        if self.budget is not None:
            self.budget.spend(len(position))
        samples, log_jacobian = self.coordinates.to_samples(position)
        value = log_density(self.target, samples, self._event_dims, support=self._guard(samples))
        return value + log_jacobian if isinstance(log_jacobian, Tensor) else value

    def log_tempered(self, position: Tensor, beta: float) -> Tensor:
        """The log density at ``beta``, as a differentiable function of the position."""
        return blend(self._log_start(position), forgiving(self.log_target, position), beta)

    def probe(self, position: Tensor, *, gradients: bool | None = None) -> tuple[Tensor, Tensor | None]:
        """The target, and perhaps its gradient, at positions that may be wild. It is NaN where it breaks down."""
        return self._apply(partial(forgiving, self.log_target), position, gradients)

    def evaluate(self, position: Tensor) -> State:
        """The state at a proposed position."""
        log_target, target_gradient = self.probe(position)
        log_start, start_gradient = self._start(position)
        return State(position, log_start, log_target, start_gradient, target_gradient)

    def force(self, position: Tensor, beta: float) -> Tensor:
        """The gradient of the tempered log density, inside a trajectory. Any function of the position would do."""
        with unvalidated():
            _, pull = self._apply(partial(forgiving, self.log_target), position)
            _, restoring = self._start(position)
        assert pull is not None and restoring is not None
        return blend(restoring, pull, beta)

    def _guard(self, samples: Tensor) -> Constraint | None:
        """The support, unless ``samples`` are seen to lie inside it: on a CPU, a look is quicker than a mask."""
        inside = self.support is not None and samples.is_cpu and bool(self.support.check(samples.detach()).all())
        return None if inside else self.support

    def _confine(self, samples: Tensor) -> tuple[Tensor, Tensor | None]:
        return confine(samples, self._guard(samples), self._event_dims)

    def _start(self, position: Tensor) -> tuple[Tensor, Tensor | None]:
        if self._gaussian is not None:
            white = self._gaussian.whiten(position)
            gradient = self._gaussian.push(-white) if self.gradients else None
            return standard_normal(white) - self._gaussian.log_det, gradient
        if self.coordinates.whitening is None:
            return self._apply(partial(forgiving, self._log_start), position)
        return standard_normal(position), -position if self.gradients else None

    def _log_start(self, position: Tensor) -> Tensor:
        samples, log_jacobian = self.coordinates.to_samples(position)
        return log_prob(self.initial, samples) + log_jacobian

    def _apply(self, density: Density, position: Tensor, gradients: bool | None = None) -> tuple[Tensor, Tensor | None]:
        def at(chunk: Tensor) -> tuple[Tensor, Tensor | None]:
            wanted = self.gradients if gradients is None else gradients
            return value_and_gradient(density, chunk) if wanted else (density(chunk), None)

        size = self.chunk_size or len(position)
        value, slope = at(position[:size])
        if len(position) <= size:
            return value, slope
        # Filled in place: small results kept between the chunks' large temporaries would fragment the heap.
        values = value.new_empty(len(position), *value.shape[1:])
        slopes = None if slope is None else torch.empty_like(position)
        for start in range(0, len(position), size):
            value, slope = at(position[start : start + size]) if start else (value, slope)
            values[start : start + size] = value
            if slopes is not None and slope is not None:
                slopes[start : start + size] = slope
        return values, slopes


def forgiving(density: Density, position: Tensor) -> Tensor:
    """``density``, with NaN in place of the errors that one wild position can cause.

    A scale may underflow to 0, or a covariance stop being positive definite. A value outside a support is another
    matter: unchecked it would give a wrong number, so that error stands.
    """
    try:
        return density(position)
    except ValueError as error:
        if "satisfy the constraint" not in str(error.__cause__ or error):
            raise
    except torch.linalg.LinAlgError:
        if len(position) == 1:
            return torch.full_like(position[..., 0], math.nan)
        return torch.cat([forgiving(density, half) for half in position.chunk(2)])
    if not Distribution._validate_args:
        return density(position)
    with unvalidated():
        return forgiving(density, position)


def value_and_gradient(density: Density, position: Tensor, *, bfloat16_backward: bool = False) -> tuple[Tensor, Tensor]:
    """A log density and its gradient for each chain, both detached. No parameter's ``grad`` is touched.

    With ``bfloat16_backward``, the backward pass multiplies in bfloat16. The value is the same.
    """
    position = position.detach().requires_grad_()
    with torch.enable_grad():
        value = density(position)
        if not value.requires_grad:  # a flat density
            return value, torch.zeros_like(position)
        with torch.autocast(position.device.type, torch.bfloat16) if bfloat16_backward else nullcontext():
            (gradient,) = torch.autograd.grad(value.sum(), position, materialize_grads=True)
    return value.detach(), gradient


def standard_normal(white: Tensor) -> Tensor:
    """The log density of N(0, I)."""
    return -0.5 * (white.square().sum(-1) + white.shape[-1] * math.log(2 * math.pi))
