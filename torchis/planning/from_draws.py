"""The log evidence from posterior draws that a user already has."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..core.densities import Target
from ..core.estimate import Estimate
from ..core.lineage import Lineage
from ..core.report import Finding, Report
from ..core.supports import check_support, if_bounded, known_support, with_event_dims
from ..core.weights import Weights, as_float_tensor, as_tensor
from ..runtime.arguments import check_values, first_index
from ..runtime.seeds import seeded
from ..runtime.torch_modes import evaluating, sampling_mode
from ..targets.checks import unchecked
from ..targets.coordinates import Coordinates
from ..targets.density_checks import tolerance_for
from .bridge import bridge
from .draws_target import DrawsTarget
from .evidence import EvidenceSamples
from .given_draws import Chains, arviz_group, end_to_end, read_sites, require_continuous, side_by_side
from .reciprocal import reciprocal

_WHOLE_LP = (None, "emcee")  # the libraries whose lp is the user's own function; Stan and PyMC store another


def evidence_from_draws(
    draws: Any,
    target: Target | None = None,
    *,
    log_densities: Any = None,
    chains: int = 1,
    support: Constraint | None = None,
    chunk_size: int | None = None,
    checks: bool = True,
    seed: int | None = None,
) -> EvidenceSamples:
    r"""Estimate :math:`\log Z` from draws of the posterior, such as those of a finished MCMC run.

    A mixture is fitted to the first half of each chain. With ``target``, the estimate is by bridge sampling between
    the fit and the second halves; with ``log_densities`` alone, by reciprocal importance sampling. The error allows
    for autocorrelation, and the draws are tested against the density. A mode that no chain visited is not counted.

    Args:
        draws: ``[n, *event]``, with the warm-up dropped and the chains laid end to end. Or an ArviZ object or a
            dict, whose variables, if there are several, are flattened and joined in their order as ``[n, d]``.
        target: The log prior plus the log likelihood, with all their constants, as in :func:`evidence`.
        log_densities: Its values at the draws, ``[n]`` or ``[chains, n / chains]``. With neither this nor
            ``target``, they are the ``lp`` of an ArviZ object's ``sample_stats``. With both, they spare calls.
        chains: How many chains the draws are. An ArviZ object knows.
        support: The set that the draws are confined to. By default, that which the target declares.
        chunk_size: The most draws that the target sees at once. By default 256.
        checks: As in :func:`importance_sample`.
        seed: Makes the call repeatable, and leaves torch's generator alone.

    Returns:
        The draws, equally weighted, with the log evidence and the verdict.

    Example:
        >>> draws = 2 * torch.randn(2000, 3)
        >>> result = tis.evidence_from_draws(draws, lambda x: -x.square().sum(-1) / 8)
        >>> bool((result.log_evidence.value - 1.5 * math.log(8 * math.pi)).abs() < 0.05), result.report.verdict
        (True, 'reliable')
    """
    sites, chains = read_sites(draws, chains)
    given = as_tensor(draws).detach() if sites is None else side_by_side(sites)
    require_continuous("draws", given)
    samples = torch.atleast_1d(as_float_tensor(given))
    check_values("draws", samples, allow_neg_inf=False, cure="Drop the chains that failed.")
    stored, findings = _stored(draws, log_densities, samples, chains, needed=target is None)
    check_support(support, samples.ndim - 1)
    support = if_bounded(support or known_support(target))
    coordinates = Coordinates(samples.shape[1:], support and with_event_dims(support, samples.ndim - 1))
    with seeded(seed), evaluating(target), sampling_mode():
        position, log_jacobian = _unconstrained(samples, coordinates)
        split, evaluations = Chains.of(position, chains), 0
        if target is None:
            assert stored is not None
            estimate, report, method = reciprocal(split, stored.double() + log_jacobian)
            dtype = stored.dtype
        else:
            score = DrawsTarget(target, coordinates, samples, chunk_size)
            index = split.held_out.flatten()
            values = score.at_draws(samples[index], None if stored is None else stored[index])
            estimate, report, method = bridge(split, score, values.double() + log_jacobian[index])
            findings += score.check(samples[index], values, estimate) if checks else unchecked(estimate.value).findings
            findings += score.findings()
            dtype, evaluations = values.dtype, score.evaluations
    return _result(samples, split, estimate, report.with_findings(*findings), dtype, method, evaluations)


def _stored(
    draws: Any, values: Any, samples: Tensor, chains: int, *, needed: bool
) -> tuple[Tensor | None, list[Finding]]:
    """The stored log densities ``[n]``, and any doubt about them."""
    findings, statistics = [], arviz_group(draws, "sample_stats")
    if values is None and needed:
        if statistics is None or "lp" not in statistics.data_vars:
            raise TypeError("pass the target, or its values at the draws as log_densities=.")
        values, library = statistics["lp"], statistics.attrs.get("inference_library")
        doubt = Finding(
            "stored_densities",
            "the log densities are the lp of sample_stats, which must hold every constant of the prior and likelihood",
            cause="most samplers drop constants from lp, or add the Jacobian of their own coordinates",
            cure="pass the target, or pass log_densities= once you know them to be whole",
            where=samples.new_ones((), dtype=torch.bool),
            severity="note" if library in _WHOLE_LP else "unknown",
        )
        findings.append(doubt)
    if values is None:
        return None, findings
    n, labelled = len(samples), "chain" in getattr(values, "dims", ())
    stored = as_float_tensor(end_to_end(values) if labelled else values).detach().to(samples.device)
    if stored.shape not in ((n,), (chains, n // chains)):
        raise ValueError(
            f"log_densities has shape {list(stored.shape)} for draws of shape {list(samples.shape)}; expected [{n}]. "
            "Lay the chains of both end to end along the first axis, and give their number as chains=."
        )
    check_values("log_densities", stored, allow_neg_inf=False, cure="No sampler stays where the density is zero.")
    return stored.flatten(), findings


def _unconstrained(samples: Tensor, coordinates: Coordinates) -> tuple[Tensor, Tensor]:
    if coordinates.support is not None and not (inside := coordinates.support.check(samples)).all():
        raise ValueError(
            f"{int((~inside).sum())} draws lie outside the support {coordinates.support}, the first at index "
            f"{first_index(~inside)}. Give the draws on the scale that the density takes."
        )
    position = coordinates.to_position(samples.double()).double()
    return position, coordinates.to_samples(position)[1] + torch.zeros_like(position[:, 0])


def _result(
    samples: Tensor,
    split: Chains,
    estimate: Estimate,
    report: Report,
    dtype: torch.dtype,
    method: str,
    evaluations: int,
) -> EvidenceSamples:
    estimate = replace(estimate, value=estimate.value.to(dtype), stderr=estimate.stderr.to(dtype))
    coarse = Finding(
        "round_off",
        "round-off in the log densities is larger than the error",
        cause=f"values of this size are coarse in {dtype}",
        cure="use float64",
        where=estimate.value.abs() * torch.finfo(dtype).eps > tolerance_for(2 * estimate.stderr),
    )
    weights = Weights(estimate.value.nan_to_num(0.0, 0.0, 0.0).expand(len(samples)))
    return EvidenceSamples(
        samples,
        weights,
        estimate,
        report.with_findings(*split.order.findings(len(samples)), coarse),
        method=method,
        evaluations=evaluations,
        trace=None,
        _lineage=Lineage.of_draws(weights.log, order=split.order),
    )
