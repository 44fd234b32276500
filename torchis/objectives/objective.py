"""The one mechanism behind every objective: draw, weigh, then build a loss with the wanted gradient."""

from dataclasses import dataclass
from typing import Any, get_args

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.resampling import take
from ..core.trees import count_examples
from ..core.weights import Weights, as_float_tensor
from ..models.one_site import OneSite, as_program
from ..models.program import Program
from ..models.protocol import LatentModel
from ..runtime.arguments import check_choice, check_count, check_values
from ..runtime.precision import give_up_int8_if, int8_math, may_use_int8, plain_math
from ..runtime.value_checks import checking
from .draws import Draws, Scores
from .surrogate import surrogate, thin
from .terms import (
    PATHWISE,
    Derivatives,
    Gradient,
    KLWeight,
    by_autograd,
    coefficients,
    leave_one_out,
    leave_one_out_of,
    power_mean,
    tempers,
)

_LEAST_THINNING = 3  # scoring every draw costs a third of backpropagating it, so fewer than this gains too little
_COARSE_NATS, _COARSE_SHARE = 1.0, 1e-3  # 8-bit scores that are off by more would pick the wrong draws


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
            for k > 1), or, for proposals without ``rsample``, "vimco" or "rws" (reweighted wake-sleep). In a
            program, the first three give each site that has no ``rsample`` VIMCO's gradient.
        backward_draws: Backpropagate through only this many draws of each example, picked by their weights. The
            gradient keeps its mean, gains some noise, and costs about a third as much. All draws are used with
            None, with no more than three times this many draws, for a model with dropout or batch norm, and for a
            program with a site whose proposal is not a diagonal Gaussian. Where k is that small, the trainer's
            compiled step of a large model on a CPU picks fewer draws instead, if k is at least 4.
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
        self, model: Program | LatentModel, x: Any, *, k: int | None = None, kl_weight: float | Tensor = 1.0
    ) -> ObjectiveResult:
        r"""Estimate the bound on the batch ``x``.

        Args:
            model: A :class:`Program`, a :class:`VAE`, or any :class:`LatentModel`.
            x: Examples, ``[batch, *data]``, or for a program also a tuple or dict of such tensors.
            k: Overrides ``k`` for this call, for a schedule.
            kl_weight: :math:`\beta` for a warm-up. The gradient is then that of the bound on the weights
                :math:`p(x \mid z)\,(p(z) / q(z \mid x))^\beta`.
        """
        n = self.groups * (self.k if k is None else self._check_k(k))
        if (checking() or not isinstance(kl_weight, Tensor)) and not 0 <= kl_weight < torch.inf:
            raise ValueError(f"kl_weight must be a finite number of at least 0; got {kl_weight}.")
        program, examples = as_program(model), count_examples(x, "x")
        if examples == 0:
            raise ValueError("x has no rows; expected [batch, *data] with at least one example.")
        with plain_math():
            training = torch.is_grad_enabled()
            pathwise = training and self.gradient in PATHWISE
            draws = Draws(program, x, examples, n, pathwise=pathwise, tempered=training and tempers(kl_weight))
            if pathwise and isinstance(program, OneSite):
                self._check_rsample(draws.features)
            if training:
                return self._differentiate(draws, kl_weight)
            weights = _as_weights(draws.score() or draws.attached(None), draws)
            bound = type(self).bound(self, weights.log)
            return ObjectiveResult(-bound.mean(), bound, weights)

    def _differentiate(self, draws: Draws, beta: KLWeight) -> ObjectiveResult:
        """The bound, and a loss that has the estimator as its gradient."""
        picks = self._picks(draws)
        with int8_math(draws.device):
            scored = draws.score() if draws.n > _LEAST_THINNING * picks else None
        scores = attached = scored or draws.attached(None)
        weights = _as_weights(scores, draws)
        bound = climbed = self._derivatives(tempered := weights.log)
        if tempers(beta):
            tempered = tempered + (1 - beta) * (scores.log_proposal - scores.log_prior).detach()
            climbed = self._derivatives(tempered)
        by_score = self.gradient != "rws" and not all(site.pathwise for site in scores.sites.values())
        signal = self._learning_signal(tempered) if by_score else None
        # A bound that is linear in the log-weights leaves DReG nothing to add to sticking the landing.
        linear = self._built_in and (draws.n == self.groups or self._power == 0)
        gradient = "stl" if linear and self.gradient == "dreg" else self.gradient
        terms = coefficients(gradient, climbed, self._proposal_bound(tempered, climbed), beta, signal)
        if scored is not None:
            terms, index = thin(terms, picks)
            attached = draws.attached(index)
            if may_use_int8(draws.device) and give_up_int8_if(_far_apart(scored, index, attached)):
                return self._differentiate(draws, beta)
        sites = (attached if self.gradient in PATHWISE else scores).sites
        # Wake-sleep fits proposals, and a prior that stands in for one has the model's gradient already.
        fitted = [site for name, site in sites.items() if self.gradient != "rws" or name not in scores.unproposed]
        return ObjectiveResult(surrogate(bound.value, terms, attached, beta, fitted), bound.value, weights)

    def _picks(self, draws: Draws) -> int:
        """How many draws to backpropagate through, if there are enough to thin."""
        if self.backward_draws is None:
            return draws.n
        if not draws.limited_by_arithmetic:
            return self.backward_draws
        return max(min(self.backward_draws, (draws.n - 1) // _LEAST_THINNING), 1)

    def bound(self, log_weights: Tensor) -> Tensor:
        """The bound for each example, from log-weights ``[draws, batch]``. Override it to add an objective.

        Write it in torch operations that treat each column by itself. Every gradient estimator follows by autograd.
        """
        return self._bound(log_weights).value

    @property
    def _built_in(self) -> bool:
        return type(self).bound is Objective.bound

    def _derivatives(self, log_weights: Tensor) -> Derivatives:
        return self._bound(log_weights) if self._built_in else by_autograd(self.bound, log_weights)

    def _learning_signal(self, log_weights: Tensor) -> Tensor:
        signal = self._signal(log_weights) if self._built_in else leave_one_out_of(self.bound, log_weights)
        examples = signal.shape[1]
        if len(signal) == self.groups and examples > 1:  # with no other draw to be its baseline, other examples are
            signal = signal - (signal.sum(1, keepdim=True) - signal) / (examples - 1)
        return signal

    def _bound(self, log_weights: Tensor) -> Derivatives:
        """The bound that is reported, and that the model climbs."""
        return power_mean(log_weights, self._power, self.groups)

    def _proposal_bound(self, log_weights: Tensor, bound: Derivatives) -> Derivatives:
        """The bound that the proposal climbs."""
        return bound

    def _signal(self, log_weights: Tensor) -> Tensor:
        """VIMCO's learning signal for the proposal's bound."""
        return leave_one_out(log_weights, self._power, self.groups)

    def _check_k(self, k: int) -> int:
        if check_count("k", k) == 1 and self.gradient == "vimco":
            raise ValueError("gradient='vimco' needs k of at least 2: each draw's baseline comes from the others.")
        if k == 1 and self.gradient == "rws":
            raise ValueError("gradient='rws' needs k of at least 2: with one draw the proposal's gradient is noise.")
        return k

    def _check_rsample(self, proposal: Distribution) -> None:
        if not proposal.has_rsample:
            raise ValueError(
                f"gradient={self.gradient!r} differentiates through the draws, and the proposal has no rsample "
                "(it is discrete, or a mixture). Use gradient='vimco' or 'rws'."
            )


def _far_apart(scored: Scores, index: Tensor, attached: Scores) -> Tensor:
    """Whether two scores of the same draws differ on average by over a nat and a thousandth of their size."""
    coarse, finer = take(scored.log_joint, index), attached.log_joint.detach()
    return ((coarse - finer).abs() - _COARSE_SHARE * finer.abs()).nanmean() > _COARSE_NATS


def _as_weights(scores: Scores, draws: Draws) -> Weights:
    with torch.no_grad():
        log_weights = as_float_tensor(scores.log_joint - scores.log_proposal)
    if checking() and not log_weights.max() < torch.inf:
        draws.check()
        cure = "The model returned them: check the data, and lower the learning rate if training diverged."
        check_values("log-weights [draw, example]", log_weights, cure=cure)
    return Weights._adopt(log_weights)
