"""The one mechanism behind every objective: draw, weigh, then build a loss with the wanted gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.resampling import systematic
from ..core.weights import Weights
from ..models.densities import latent_log_prob
from ..models.protocol import LatentModel
from ..runtime.checks import check_choice, check_count, check_values
from ..runtime.precision import fast_math
from ..runtime.validation import checking
from .draws import Draws, log_joint, log_prior, pick, score
from .terms import PATHWISE, Coefficients, Derivatives, Gradient, coefficients, leave_one_out, power_mean


@dataclass(frozen=True)
class ObjectiveResult:
    """What an objective returns.

    Attributes:
        loss: A scalar to backpropagate. Its value is ``-bound.mean()``; its gradient is the chosen estimator's.
        bound: The bound for each example, ``[batch]``, detached. It is never tempered by a KL weight.
        weights: The importance weights p(x, z) / q(z | x), ``[draws, batch]``, detached.
    """

    loss: Tensor
    bound: Tensor
    weights: Weights

    def __repr__(self) -> str:
        return f"ObjectiveResult(loss={self.loss.item():.6g}, weights={self.weights})"


class Objective:
    """A bound on log p(x), with an estimator of its gradient. Call it on a model and a batch.

    Args:
        k: The number of draws for each example.
        gradient: "dreg" (doubly reparameterised), "plain" (reparameterised), "stl" (sticking the landing, biased
            for k > 1), or, for proposals without ``rsample``, "vimco" or "rws" (reweighted wake-sleep).
        backward_draws: Backpropagate through only this many draws of each example, picked by their weights. The
            gradient keeps its mean, gains some noise, and costs about a third as much. All draws are used with
            None, with no more than three times this many draws, and for a model with dropout or batch norm.
    """

    #: The bound is the mean over ``groups`` of log(mean of k weights to this power) / power.
    _power = 1.0
    groups = 1

    def __init__(self, k: int, *, gradient: Gradient = "dreg", backward_draws: int | None = None) -> None:
        self.gradient = gradient
        check_choice("gradient", gradient, get_args(Gradient))
        self.k = self._check_k(k)
        self.backward_draws = None if backward_draws is None else check_count("backward_draws", backward_draws)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({options})"

    def __call__(
        self, model: LatentModel, x: Tensor, *, k: int | None = None, kl_weight: float = 1.0
    ) -> ObjectiveResult:
        r"""Estimate the bound on the batch ``x``.

        Args:
            model: A :class:`VAE`, or any :class:`LatentModel`.
            x: Examples, ``[batch, *data]``.
            k: Overrides ``k`` for this call, for a schedule.
            kl_weight: :math:`\beta` for a warm-up. The gradient is then that of the bound on the weights
                :math:`p(x \mid z)\,(p(z) / q(z \mid x))^\beta`.
        """
        n = self.groups * (self.k if k is None else self._check_k(k))
        if not 0 <= kl_weight < torch.inf:
            raise ValueError(f"kl_weight must be a finite number of at least 0; got {kl_weight}.")
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor of examples, [batch, *data]; got {type(x).__name__}.")
        if x.ndim == 0 or len(x) == 0:
            raise ValueError(f"x has shape {list(x.shape)}; expected [batch, *data] with at least one example.")
        with fast_math():
            proposal = self._check_proposal(model(x), len(x))
            joint = partial(log_joint, model, x, event_dims=len(proposal.event_shape))
            draws = Draws(proposal, n, pathwise=self.gradient in PATHWISE and proposal.has_rsample)
            few = self.backward_draws is not None and n > 3 * self.backward_draws
            log_p = score(model, x, draws) if few or not torch.is_grad_enabled() else None
            loss, log_weights = self._weigh(model, joint, draws, log_p, kl_weight)
        if checking() and not (log_weights < torch.inf).all():
            joint(draws.z[:1])  # the model's own checks name the cause best
            cure = "The model returned them: check the data, and lower the learning rate if training diverged."
            check_values("log-weights [draw, example]", log_weights, cure=cure)
        bound = self._bound(log_weights).value
        return ObjectiveResult(loss - bound.mean(), bound, Weights(log_weights, validate=False))

    def _bound(self, log_weights: Tensor) -> Derivatives:
        """The bound that is reported, and that the model climbs."""
        return power_mean(log_weights, self._power, self.groups)

    def _proposal_bound(self, log_weights: Tensor, bound: Derivatives) -> Derivatives:
        """The bound that the proposal climbs."""
        return bound

    def _signal(self, log_weights: Tensor) -> Tensor:
        """VIMCO's learning signal for the proposal's bound."""
        return leave_one_out(log_weights, self._power, self.groups)

    def _coefficients(self, log_weights: Tensor, kl_weight: float) -> Coefficients:
        bound = self._bound(log_weights)
        signal = self._signal(log_weights) if self.gradient == "vimco" else None
        return coefficients(self.gradient, bound, self._proposal_bound(log_weights, bound), kl_weight, signal)

    def _check_k(self, k: int) -> int:
        if check_count("k", k) == 1 and self.gradient == "vimco":
            raise ValueError("gradient='vimco' needs k of at least 2: each draw's baseline comes from the others.")
        if k == 1 and self.gradient == "rws":
            raise ValueError("gradient='rws' needs k of at least 2: with one draw the proposal's gradient is noise.")
        return k

    def _check_proposal(self, proposal: Any, batch: int) -> Distribution:
        if not isinstance(proposal, Distribution):
            raise TypeError(f"model(x) must return the proposal, a Distribution; got {type(proposal).__name__}.")
        if proposal.batch_shape != (batch,):
            raise ValueError(
                f"model(x) returned batch shape {list(proposal.batch_shape)} for {batch} examples; expected "
                f"[{batch}]. Wrap the distribution in Independent(..., 1)."
            )
        if self.gradient in PATHWISE and not proposal.has_rsample and torch.is_grad_enabled():
            raise ValueError(
                f"gradient={self.gradient!r} differentiates through the draws, and the proposal has no rsample "
                "(it is discrete, or a mixture). Use gradient='vimco' or 'rws'."
            )
        return proposal

    def _weigh(
        self,
        model: LatentModel,
        joint: Callable[[Tensor], Tensor],
        draws: Draws,
        log_p: Tensor | None,
        beta: float,
    ) -> tuple[Tensor, Tensor]:
        """A zero that carries the loss's gradient, and the log-weights."""
        if not torch.is_grad_enabled():
            log_p = joint(draws.z) if log_p is None else log_p
            return log_p.new_zeros(()), log_p - draws.log_density
        pathwise = self.gradient in PATHWISE

        def attach(index: Tensor | None) -> tuple[Tensor, Tensor]:
            # A view, so that the hook below scales only what flows into z from here.
            z = draws.attached(index) if pathwise else pick(draws.z, index)
            z = z.view_as(z)
            return z, joint(z)

        dense = log_p is None
        if log_p is None:
            z, target = attach(None)
            log_p = target.detach()
        log_weights = tempered = log_p - draws.log_density
        if beta != 1:
            with torch.no_grad():
                tempered = log_weights + (1 - beta) * (draws.log_density - log_prior(model, draws.z))
        terms, index = self._coefficients(tempered, beta), None
        if not dense:
            assert self.backward_draws is not None
            terms, index = _thin(terms, self.backward_draws)
            z, target = attach(index)
        if beta != 1:
            target = target - (1 - beta) * log_prior(model, z)
        total = _surrogate(terms, z, target, draws.proposal, beta, z.detach() if pathwise else draws.z)
        return -total / log_weights.shape[1], log_weights


def _thin(terms: Coefficients, m: int) -> tuple[Coefficients, Tensor]:
    """Pick ``m`` draws, and divide their coefficients by how often each is picked on average.

    A score term without a path term is not in proportion to the weights and needs no decoder, so it keeps all.
    """
    size = terms.model if terms.path is None else torch.maximum(terms.model, terms.path.abs())
    weights = Weights(size.log(), validate=False)
    index = systematic(weights, m)
    expected = m * pick(weights.normalized, index)
    scale = expected.reciprocal().masked_fill(expected == 0, 0)
    if terms.path is None:
        return Coefficients(pick(terms.model, index) * scale, None, terms.score), index
    score = None if terms.score is None else pick(terms.score, index) * scale
    return Coefficients(pick(terms.model, index) * scale, pick(terms.path, index) * scale, score), index


def _surrogate(
    terms: Coefficients, z: Tensor, target: Tensor, proposal: Distribution, beta: float, fixed: Tensor
) -> Tensor:
    """A zero whose gradient is the estimator. ``target`` is log p at ``z``; ``fixed`` are the score term's draws."""
    weight, parts = terms.model, []
    if terms.path is not None and z.requires_grad:
        # One backward pass through the decoder serves both terms: it runs with the model's coefficients, and what
        # reaches z is then rescaled to the path's. The floor keeps that ratio finite.
        weight = torch.maximum(weight, 1e-12 * terms.path.abs())
        ratio = (terms.path / weight).masked_fill(weight == 0, 0).view(weight.shape + (1,) * (z.ndim - 2))
        z.register_hook(lambda grad: None if grad is None else grad * ratio.to(grad.dtype))
        point = z.detach().requires_grad_()
        log_q = latent_log_prob(proposal, point)
        if log_q.requires_grad:
            (slope,) = torch.autograd.grad(log_q.sum(), point, retain_graph=True, materialize_grads=True)
            parts.append(weighted_zero(-beta * weight.view_as(ratio) * slope, z))
    parts.append(weighted_zero(weight, target))
    if terms.score is not None:
        parts.append(weighted_zero(terms.score, latent_log_prob(proposal, fixed)))
    return sum(parts[1:], parts[0])


def weighted_zero(weight: Tensor, values: Tensor) -> Tensor:
    """Zero, with the gradient of ``(weight * values).sum()``, even where ``values`` is -inf."""
    values = values.masked_fill(values.isneginf(), 0)
    return (weight * (values - values.detach())).sum()
