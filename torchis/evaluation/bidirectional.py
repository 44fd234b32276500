"""Bidirectional Monte Carlo (Grosse, Ghahramani and Adams, 2015): a check of the evaluator on a given model."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from ..core.estimate import Estimate
from ..core.report import Finding, Report
from ..core.trees import map_leaves, map_tensors, select
from ..models.program import Program
from ..models.protocol import GenerativeModel, LatentModel
from ..models.simulation import simulate
from ..runtime.arguments import check_choice, check_count
from .annealers import ANNEALERS, Annealing
from .model_checks import check_model
from .per_example import MarginalLikelihood, concatenate, exact_where, mean_over_examples
from .preparation import Block, evaluation, map_blocks

_WIDEST_GAP = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Sandwich:
    """Estimates of log p(x) that err low and high on average, for simulated examples ``x``.

    Attributes:
        x: The examples, ``[examples, *data]``, or a batch of the program's form.
        lower: What :func:`marginal_likelihood` gives. Shape ``[examples]``.
        upper: From annealing backward from the latents that made ``x``. Shape ``[examples]``.
        gap: The mean of ``upper - lower``, which bounds the mean error of either.
        report: The verdict on each example, and on the gap.
    """

    x: Any
    lower: Tensor
    upper: Tensor
    gap: Estimate
    report: Report

    def __repr__(self) -> str:
        return f"Sandwich(lower={self.lower.mean():.3f}, upper={self.upper.mean():.3f}, gap={self.gap})"


def bidirectional(
    model: Program | LatentModel,
    examples: Any = 100,
    *,
    method: Literal["ais", "prior"] = "ais",
    stderr: float | None = None,
    steps: int | None = None,
    chains: int | None = None,
    chunk_size: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Sandwich:
    """Bound the error of :func:`marginal_likelihood`, whose options these are, on data simulated from ``model``.

    The latent that made an example is an exact draw from its posterior. Annealing back from it is unbiased for
    1/p(x), so it errs high, and it starts in the right mode whether or not the forward run finds that.

    ``examples`` is how many to simulate. For a :class:`Program` it is real data instead, whose observed values are
    replaced by simulated ones and whose labels and masks are kept.

    Example:
        >>> bool(tis.bidirectional(tis.VAE.mlp(20, latent=3, hidden=(16,)), 10).gap.value.abs() < 0.05)
        True
    """
    check_choice("method", method, ANNEALERS)
    annealing = Annealing(model, method, stderr, steps, chains)

    def both_ways(block: Block) -> tuple[MarginalLikelihood, Tensor]:
        check_model(model, block)
        verdict, upper = annealing.run(block, exact=select(latents, slice(block.start, block.start + len(block.empty))))
        return exact_where(block.empty, replace(verdict(), posterior=None)), upper.masked_fill(block.empty, 0)

    with evaluation(model, seed):
        x, latents = _simulated(model, examples, chunk_size)
        parts, uppers = zip(*map_blocks(both_ways, model, x, chunk_size, annealing.numbers, progress), strict=True)
    forward, upper = concatenate(parts), torch.cat(uppers)
    lower = forward.log_evidence.value
    gap = mean_over_examples(upper - lower)
    wide = Finding(
        "wide_gap",
        f"the bounds are {gap} nats apart on average",
        cause="the annealing is too short for this model, or misses modes",
        cure="ask for a smaller stderr, or take more steps",
        where=(gap.value - 2 * gap.stderr > _WIDEST_GAP).expand_as(lower),
    )
    # A few huge gaps swell the error of the mean as much as the mean, so each example is judged too.
    missed = Finding(
        "missed_mode",
        "the upper bound is far above the lower one",
        cause="the latent that made the example lies in a mode that the forward run did not find",
        cure="try method='prior' on such examples, or improve the encoder",
        where=~(upper - lower <= 1 + 6 * forward.log_evidence.stderr),
    )
    return Sandwich(x, lower, upper, gap, forward.report.with_findings(wide, missed))


def _simulated(model: Any, examples: Any, chunk_size: int | None) -> tuple[Any, dict[str, Tensor]]:
    """Examples drawn from the model, and the value of each site that made them."""
    if isinstance(model, Program):
        if isinstance(examples, int):
            raise TypeError(
                "a program is simulated into a batch: pass some real examples, as in bidirectional(model, x[:100]). "
                "Their observed values are drawn anew, and their labels and masks are kept."
            )
        parts = map_blocks(lambda block: simulate(model, block.batch), model, examples, chunk_size, lambda _: 1, False)
        if len({str(map_tensors(lambda leaf: leaf.shape[1:], part)) for part in parts}) > 1:
            raise ValueError("the examples differ in shape or in their sites. Pad them all to one length, and mask.")
        return map_leaves(lambda *leaves: None if leaves[0] is None else torch.cat(leaves), *parts)
    if not isinstance(model, GenerativeModel):
        raise TypeError("simulating needs a model with latent_prior() and likelihood(z), as tis.VAE has.")
    z = model.latent_prior().sample(torch.Size([check_count("examples", examples)]))
    return torch.cat([model.likelihood(chunk).sample() for chunk in z.split(chunk_size or 256)]), {"z": z}
