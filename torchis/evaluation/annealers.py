"""The annealing methods, and running one on a block of examples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.densities import sample
from ..core.estimate import Estimate
from ..core.supports import confine
from ..core.verdict import summarize
from ..core.weights import Weights
from ..diagnostics.logger import TensorBoardLogger
from ..runtime.arguments import check_count, check_positive
from ..runtime.value_checks import unchecked
from ..runtime.waits import in_one_wait
from .chains import Chains, Settings
from .fitted import FULL_RANK_DIMENSIONS, fitted
from .gradients import find_gradients
from .joint import Joint
from .model_checks import refuse_unsound
from .noise import NoiseModel
from .per_example import MarginalLikelihood, judge
from .preparation import Block, prepare_joint
from .search_starts import FEW_DIMENSIONS
from .unfitted import customary

Verdict = Callable[[], MarginalLikelihood]  # a result that is yet to be judged, so that checks can share that wait
ANNEALERS: dict[str, Callable[[Joint, Settings, Tensor | None], Chains]] = {"ais": fitted, "prior": customary}
_DEFAULT_STDERR = 0.08
_STRAIGHT = 1e-3  # a gradient's second difference over its first: this is round-off, and a network's is near 1


class Annealing:
    """One call's options. Where the number of chains is not given, the first examples settle it."""

    def __init__(
        self,
        model: Any,
        method: str,
        stderr: float | None,
        steps: int | None,
        chains: int | None,
        draws: int = 0,
        checks: bool = True,
    ) -> None:
        self._model, self._method, self._checks = model, method, checks
        self._settings = Settings(
            0 if chains is None else check_count("chains", chains),
            None if steps is None else check_count("steps", steps),
            _DEFAULT_STDERR if stderr is None else check_positive("stderr", stderr),
            budgeted=stderr is None,
            posterior_draws=draws,
        )

    def numbers(self, block: Block) -> int:
        """The size, for one example like those of ``block``, of the largest tensor that annealing makes."""
        d = self._joint(block).coordinates.event_shape.numel()
        chains = self._settings.chains or (16 if self._method == "prior" else 64 if d <= FEW_DIMENSIONS else 32)
        self._settings = replace(self._settings, chains=chains)
        return 2 * max(d, 1) * max(chains, self._settings.posterior_draws, min(d, FULL_RANK_DIMENSIONS))

    def run(
        self,
        block: Block,
        logger: TensorBoardLogger | None = None,
        exact: dict[str, Tensor] | None = None,
        check: Callable[[], object] = lambda: None,
    ) -> tuple[Verdict, Tensor]:
        """The result and, given an ``exact`` posterior draw of each site, the estimate from annealing back.

        ``check`` runs first, and shares one wait with the checks that are made here.
        """
        _, joint, proposal = in_one_wait(lambda: (check(), made := self._joint(block), made.proposal()))
        event, settings = joint.coordinates.event_shape, replace(self._settings, logger=logger)
        z, _ = confine(sample(proposal, 2), joint.support, len(event))
        if not event.numel():
            return _without_latents(joint.at_samples(z)[0], settings)
        note = None
        with unchecked():
            if self._checks and isinstance(joint.model, NoiseModel):  # whose proposals are part of its density
                in_one_wait(partial(refuse_unsound, joint.at_samples, torch.cat([z, -z])))
            if z.is_floating_point() and (isinstance(joint.model, NoiseModel) or not joint.has_discrete_sites):
                gradients, note = find_gradients(joint.at_samples, z)
                joint = replace(joint, gradients=gradients)
            if self._method == "ais" and _may_be_bent_by_its_proposals(joint) and not _is_gaussian(joint):
                centred = replace(self._joint(block, centred=True), gradients=joint.gradients)
                joint = centred if _is_gaussian(centred) else joint
            start = None if exact is None else _as_latent(joint, exact)
            chains = ANNEALERS[self._method](joint, settings, start)
            draws = chains.draws.mT.reshape(settings.kept_draws, len(joint), *event).to(z.dtype)
            posterior = joint.sites(draws)

        def verdict() -> MarginalLikelihood:
            result = judge(chains, settings.stderr if self._method == "ais" and settings.steps is None else None)
            report = result.report if note is None else result.report.with_findings(note)
            return replace(result, report=report, posterior=posterior)

        return verdict, chains.log_upper

    def _joint(self, block: Block, *, centred: bool = False) -> Joint:
        joint = prepare_joint(self._model, block.batch, block.rows, proposals=self._method != "prior", centred=centred)
        return replace(joint, float64=block.float64)


def _may_be_bent_by_its_proposals(joint: Joint) -> bool:
    """A proposal that is not linear in earlier sites bends, in its noise, a posterior that is Gaussian in the sites."""
    if not isinstance(joint.model, NoiseModel) or len(joint.model.slots) < 2 or joint.model.prior_is_standard:
        return False
    return joint.gradients != "none" and all(slot.kind.exact for slot in joint.model.slots.values())


def _is_gaussian(joint: Joint) -> bool:
    """Whether the gradient is linear between two draws of the prior, for a few examples."""
    prior = (few := joint[:4]).prior()
    assert prior is not None
    ends = sample(prior, 2)
    first, last, middle = few.differentiate(torch.cat([ends, ends.mean(0, keepdim=True)]))[1]
    return bool(((first + last - 2 * middle).norm(dim=-1) < _STRAIGHT * (first - last).norm(dim=-1)).all())


def _as_latent(joint: Joint, values: dict[str, Tensor]) -> Tensor:
    return joint.model.noise_for(joint.x, 1, values)[0] if isinstance(joint.model, NoiseModel) else values["z"]


def _without_latents(log_likelihood: Tensor, settings: Settings) -> tuple[Verdict, Tensor]:
    report = summarize(Weights(log_likelihood.expand(settings.chains, -1)))
    estimate = Estimate(log_likelihood, torch.zeros_like(log_likelihood))
    return lambda: MarginalLikelihood(estimate, report, {}), log_likelihood
