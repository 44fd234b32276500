"""The checks that come before a run, since they can mend it: of its start, and of gross round-off in its target."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.densities import Target, log_density
from ..core.drawn_support import drawn_support
from ..core.report import Finding
from ..core.supports import if_bounded, is_discrete
from ..proposals.constrained import student_t_on
from ..proposals.moments import regularized_moments
from ..runtime.seeds import aside
from ..targets.coordinates import Coordinates
from ..targets.float64 import InFloat64, in_float64
from ..targets.path import Path
from ..targets.sampler_checks import AT_EDGE, are_clamped, check_sampler, check_underflow

_DRAWS, _DF = 2048, 7.0  # for the fit, whose tails are heavier than those of a logit, and so cover what it stands for
_SAFE = AT_EDGE / 4  # a spread at which few draws round onto an edge
MOST_DIMENSIONS = 64  # above this, a fit is too far from a start that is not Gaussian to stand in for it
_EARLY_DRAWS, _GROSS = 3, 0.2  # two of so many must be off by this many nats, which no pilot can work with
_NUDGE = 1e-3  # of the way to another draw: enough to round every term anew, and too little for curvature to show
_ORDINARY = 16  # times eps and the value: the round-off of a long sum in which nothing cancels


def checked_start(initial: Distribution, within: Constraint | None) -> tuple[Distribution, list[Finding]]:
    """``initial`` and the findings on it, or a fit to its draws if they do not follow its ``log_prob``.

    Any start that covers the target gives the same integral.
    """
    findings = check_sampler(initial, name="initial", beyond=True, within=within)
    findings = findings or check_underflow(initial, name="initial")
    declared = drawn_support(initial) is not None and not is_discrete(initial)
    if declared and initial.event_shape.numel() <= MOST_DIMENSIONS:
        return replace_if_mismatched(initial, findings)
    return initial, findings


def replace_if_mismatched(initial: Distribution, findings: list[Finding]) -> tuple[Distribution, list[Finding]]:
    """A Student-t on the support of ``initial`` if ``findings`` has a mismatch, which then becomes a note."""
    if all(finding.code != "sampler_mismatch" for finding in findings):
        return initial, findings
    coordinates = Coordinates(initial.event_shape, if_bounded(drawn_support(initial)))
    with aside():
        position = coordinates.to_position(initial.sample(torch.Size([_DRAWS])))
        # Where draws are clamped, a fit to them would be clamped too.
        position = torch.where(are_clamped(position), _SAFE * torch.randn_like(position), position)
    loc, tril = regularized_moments(position, torch.zeros_like(position[..., 0]))
    cure = "none is needed: the run started from a Student-t fitted to those draws"
    return student_t_on(coordinates, loc.to(position), tril.to(position), _DF), [
        replace(finding, cure=cure, severity="note") if finding.code == "sampler_mismatch" else finding
        for finding in findings
    ]


def widen_if_jittery(path: Path) -> int:
    """Put ``path.target`` in float64 if round-off rules it at the start, and return the evaluations that were made.

    Pilots that met such noise would spend their whole budget on it. Milder round-off is found after the run.
    """
    if isinstance(path.target, InFloat64) or not path.gradients or is_discrete(path.initial):
        return 0
    dims, made = len(path.initial.event_shape), 0

    def score(target: Target, samples: Tensor) -> Tensor:
        nonlocal made
        made += len(samples)
        chunks = samples.split(path.chunk_size or len(samples))
        return torch.cat([log_density(target, chunk, dims, support=path.support) for chunk in chunks]).double()

    # A wild draw may break the target. The run itself will say whether that matters.
    with aside(), suppress(ValueError, RuntimeError, TypeError):
        position = path.draw_positions(_EARLY_DRAWS)
        if position.dtype == torch.float64:
            return 0
        nudged = torch.cat([position.lerp(position.roll(1, 0), step * _NUDGE) for step in range(3)])
        samples = path.coordinates.to_samples(nudged)[0]
        here, near, far = score(path.target, samples).chunk(3)
        limit = _GROSS + _ORDINARY * torch.finfo(position.dtype).eps * here.abs()
        # Float64 alone would also differ where a vague prior saturates a sigmoid, far from any mass.
        if (jitters := (here - 2 * near + far).abs() > limit).any():
            wide = score(in_float64(path.target, narrow=False), samples[:_EARLY_DRAWS])
            if (jitters.any(0) & (((wide - here).abs() > limit).sum(0) > 1)).any():
                path.target = in_float64(path.target)
    return made
