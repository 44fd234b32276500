"""log p(x) of a latent-variable model, for each example."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

from ..core.report import Finding
from ..diagnostics.logger import TensorBoardLogger
from ..models.program import Program
from ..models.protocol import LatentModel
from ..runtime.arguments import check_choice, check_count
from ..runtime.waits import in_one_wait
from ..targets.checks import float64_notice, unchecked
from .annealers import ANNEALERS, Annealing, Verdict
from .bound import bound
from .model_checks import check_model, check_round_off, check_samplers
from .per_example import MarginalLikelihood, concatenate, exact_where
from .preparation import Block, evaluation, map_blocks


def marginal_likelihood(
    model: Program | LatentModel,
    x: Any,
    *,
    method: Literal["ais", "prior", "iwae"] = "ais",
    stderr: float | None = None,
    steps: int | None = None,
    chains: int | None = None,
    k: int | None = None,
    posterior_draws: int | None = None,
    chunk_size: int | None = None,
    checks: bool = True,
    seed: int | None = None,
    logger: TensorBoardLogger | None = None,
    progress: bool = True,
) -> MarginalLikelihood:
    r"""Estimate :math:`\log p(x) = \log \int p(x, z) \, dz` for each example, with its standard error.

    Every method is unbiased for p(x), so its logarithm errs low, if at all.

    Args:
        model: A :class:`Program`, a :class:`VAE`, or anything that answers ``model(x)`` and ``model(x, z)`` as a
            VAE does.
        x: The examples: a tensor ``[examples, *data]``, a tuple or dict of those, a ``Dataset`` or a ``DataLoader``.
        method: ``"ais"`` finds each posterior's modes, fits them, and anneals from there. ``"prior"`` is the
            customary protocol: from the prior, on a sigmoid schedule, by HMC. ``"iwae"`` is the k-draw bound.
        stderr: The error for each example that ``"ais"`` sizes its runs to reach. By default it aims between
            0.04 and 0.09 (0.13 with over 96 latents), as low as it can in about the time of the 5,000-draw bound.
        steps: A fixed number of temperatures instead. For ``"prior"`` it is 1,000 by default.
        chains: For each example. By default 32, or 64 with up to 16 latents; for ``"prior"``, 16.
        k: The number of draws for ``"iwae"``, 5,000 by default.
        posterior_draws: How many draws of each site to return for each example, as ``posterior``. Each takes a chain
            of its own; with ``"iwae"`` they are resampled from the k draws.
        chunk_size: The most draws that the model sees at once. Lower it if memory runs short.
        checks: Whether to check that the model repeats itself, keeps rows apart, is not lost in round-off, and has
            samplers that follow their densities.
        seed: Makes the call repeatable, and leaves torch's generator alone.
        logger: Receives the weights and acceptance along the path, for the first block of examples.
        progress: Whether to show a bar on a terminal.

    Example:
        >>> model, x = tis.VAE.mlp(20, latent=3, hidden=(16,)), torch.rand(5, 20).bernoulli()
        >>> result = tis.marginal_likelihood(model, x)
        >>> result
        MarginalLikelihood(mean=-1... ± 0..., 5 of 5 examples reliable)
        >>> result.log_evidence.stderr.shape
        torch.Size([5])
    """
    check_choice("method", method, [*ANNEALERS, "iwae"])
    if method == "iwae" and (steps, chains) != (None, None):
        raise ValueError("steps and chains are for annealing; method='iwae' takes k.")
    if method != "iwae" and k is not None:
        raise ValueError(f"k is for method='iwae'; method={method!r} takes steps and chains.")
    draws = 0 if posterior_draws is None else check_count("posterior_draws", posterior_draws)
    k = check_count("k", 5000 if k is None else k)
    annealing = None if method == "iwae" else Annealing(model, method, stderr, steps, chains, draws, checks)
    notices: list[Finding] = []

    def run(block: Block, check: Callable[[], None] = lambda: None) -> Verdict:
        logging = None if block.start else logger
        if annealing is not None:
            return annealing.run(block, logging, check=check)[0]
        in_one_wait(check)
        result = bound(model, block, k, draws, logging)
        return lambda: result

    def job(block: Block) -> MarginalLikelihood:
        if checks and not block.start:
            notices[:] = check_samplers(model, block, proposals=annealing is None)
        part = _checked(run, model, block, notices) if checks else _with(run(block)(), unchecked(block.empty).findings)
        return exact_where(block.empty, part if draws else replace(part, posterior=None))

    with evaluation(model, seed):
        numbers = (lambda _: k) if annealing is None else annealing.numbers
        return concatenate(map_blocks(job, model, x, chunk_size, numbers, progress))


def _checked(run: Callable[..., Verdict], model: Any, block: Block, notices: list[Finding]) -> MarginalLikelihood:
    """The block's result, from a second run in float64 if round-off spoilt the first."""
    verdict = run(block, lambda: check_model(model, block))
    result, checked = in_one_wait(
        lambda: (made := verdict(), check_round_off(model, block, made.posterior or {}, made.log_evidence.stderr))
    )
    if checked.needs_float64:
        return _with(run(replace(block, float64=True))(), [*notices, float64_notice(block.empty, "the model")])
    return _with(result, [*notices, *checked.findings])


def _with(result: MarginalLikelihood, findings: list[Finding]) -> MarginalLikelihood:
    spread = [replace(finding, where=finding.where.expand_as(result.report.ess)) for finding in findings]
    return replace(result, report=result.report.with_findings(*spread))
