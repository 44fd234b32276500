"""A user's state-space model and series, with every shape checked and the missing data left out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from ..core.densities import as_distribution, base_of, check_density_shape, log_prob
from ..core.marginals import marginal_log_prob
from ..core.shapes import align
from ..core.weights import as_tensor
from ..runtime.arguments import check_values
from ..targets.float64 import call_in_float64

Step = Callable[[Tensor, int], Distribution]
Guide = Callable[[Tensor | None, Tensor, int], Distribution]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The arguments of :func:`particle_filter`. The user's functions get copies, which they may change.

    Attributes:
        mask: ``[steps]`` or ``[steps, *batch]``, or with ``by_entry`` in the shape of ``observations``.
        float64: Whether the emission is computed in float64.
    """

    initial: Distribution
    transition: Step
    emission: Step
    proposal: Guide | None
    observations: Tensor
    mask: Tensor
    by_entry: bool
    float64: bool = False

    @classmethod
    def of(
        cls,
        initial: Distribution,
        transition: Step,
        emission: Step,
        proposal: Guide | None,
        observations: Tensor,
        mask: Tensor | None,
    ) -> "StateSpace":
        """The model, with 0 for each missing observation that is not a number."""
        observations = as_tensor(observations)
        if observations.ndim == 0 or not len(observations):
            raise ValueError(
                f"observations has shape {list(observations.shape)}; expected at least one step, time first."
            )
        steps = observations.shape[:1]
        mask = as_tensor(True if mask is None else mask).to(observations.device).bool()
        mask = mask.expand(steps) if mask.ndim == 0 else mask
        by_step = steps, steps + initial.batch_shape
        if mask.shape not in (*by_step, observations.shape):
            expected = " or ".join(str(list(shape)) for shape in dict.fromkeys((*by_step, observations.shape)))
            raise ValueError(f"mask has shape {list(mask.shape)}; expected {expected}.")
        observations = torch.where(align(mask, observations), observations, observations.nan_to_num(0, 0, 0))
        check_values("observations", observations, cure="Mark missing ones with mask=.", allow_neg_inf=False)
        return cls(initial, transition, emission, proposal, observations, mask, mask.shape not in by_step)

    def prior(self, states: Tensor | None, t: int, batch: torch.Size) -> Distribution:
        """The distribution of the states at step ``t``, given the previous ones."""
        return self._fitted(self.initial if states is None else self.transition(states.clone(), t), "transition", batch)

    def guide(self, states: Tensor | None, t: int, batch: torch.Size) -> Distribution | None:
        """The proposal for them, if there is one."""
        if self.proposal is None:
            return None
        guide = self.proposal(None if states is None else states.clone(), self.observations[t].clone(), t)
        return self._fitted(guide, "proposal", batch)

    def log_likelihood(self, states: Tensor, t: int) -> Tensor:
        """Of what was seen at step ``t``, ``[n, *batch]``."""
        return call_in_float64(self._log_likelihood, states, t) if self.float64 else self._log_likelihood(states, t)

    def _log_likelihood(self, states: Tensor, t: int) -> Tensor:
        emitted = as_distribution(self.emission(states.clone(), t), "what emission returns")
        x, batch = self.observations[t], states.shape[:1] + self.initial.batch_shape
        if x.ndim - len(emitted.event_shape) >= len(batch):  # it could line up with the particles by accident
            raise ValueError(
                f"an observation has shape {list(x.shape)}, but emission has event shape {list(emitted.event_shape)} "
                f"and initial has batch shape {list(batch[1:])}. Wrap a vector observation in Independent(..., 1); "
                "for several series, expand initial to their batch."
            )
        if x.shape[max(x.ndim - len(emitted.event_shape), 0) :].numel() != emitted.event_shape.numel():
            raise ValueError(
                f"an observation has shape {list(x.shape)}, but emission has event shape {list(emitted.event_shape)}. "
                "Give observations the shape [steps, *batch, *event]."
            )
        if isinstance(base := base_of(emitted), Bernoulli):  # which takes its bits as floats alone
            x = x.to(base.logits.dtype)
        values = marginal_log_prob(emitted, x, self.mask[t]) if self.by_entry else log_prob(emitted, x)
        check_density_shape("emission", values, batch, 0)
        return values if self.by_entry else torch.where(self.mask[t], values, 0)

    def _fitted(self, distribution: Distribution, name: str, batch: torch.Size) -> Distribution:
        """``distribution`` with one batch element for each particle."""
        distribution = as_distribution(distribution, f"what {name} returns")
        own, event = distribution.batch_shape, self.initial.event_shape
        sides = zip(own[::-1], batch[::-1], strict=False)
        if (
            len(own) > len(batch)
            or any(side not in (1, want) for side, want in sides)
            or distribution.event_shape != event
        ):
            raise ValueError(
                f"{name} returned batch shape {list(own)} and event shape {list(distribution.event_shape)}; expected "
                f"{list(batch)} and {list(event)}, as initial has. Wrap a vector state in Independent(..., 1)."
            )
        return distribution if own == batch else distribution.expand(batch)
