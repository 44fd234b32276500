"""The target of an evidence from draws, which a fit to those draws may call where it was never meant to go."""

import math

import torch
from torch import Tensor

from ..core.densities import Target, log_density
from ..core.estimate import Estimate
from ..core.report import Finding
from ..core.shapes import fill_from_chunks
from ..runtime.arguments import check_count, check_values
from ..targets.coordinates import Coordinates
from ..targets.density_checks import check_density, tolerance_for

_CHUNK = 256  # the draws are few, so small calls cost little, and a target with much data needs them
_COMPARED = 12  # draws at which the target is checked, and held against the stored values
_SAME = 1e-3  # nats, beside the round-off of a value that was stored in float32


class DrawsTarget:
    """Call it with float64 positions for the log density in ``coordinates``. ``like`` is the user's draws."""

    def __init__(self, target: Target, coordinates: Coordinates, like: Tensor, chunk_size: int | None) -> None:
        self.target, self.coordinates, self.like = target, coordinates, like
        self.chunk_size = _CHUNK if chunk_size is None else check_count("chunk_size", chunk_size)
        self.evaluations = self._failures = 0
        self._gap = 0.0

    def __call__(self, position: Tensor) -> Tensor:
        samples, log_jacobian = self.coordinates.to_samples(position)
        values = fill_from_chunks(map(self._or_nan, samples.to(self.like).split(self.chunk_size)), len(samples))
        self._failures += int((~(values < math.inf)).sum())
        return (values + log_jacobian).nan_to_num(-math.inf, -math.inf, -math.inf)

    def at_draws(self, samples: Tensor, stored: Tensor | None) -> Tensor:
        """The target at the user's own draws: the ``stored`` values, if a few of them prove to be the target's."""
        if stored is not None:
            few = _spread(len(samples))
            values = self._chunked(samples[few])
            if torch.allclose(stored[few].double(), values.double(), torch.finfo(torch.float32).eps, _SAME):
                return stored.to(values)
            self._gap = float((values - stored[few]).abs().amax())
        values = self._chunked(samples.clone())
        cure = "They cannot be its draws; check the order and the scale of the coordinates."
        check_values("target at the draws", values, allow_neg_inf=False, cure=cure)
        return values

    def check(self, samples: Tensor, values: Tensor, log_evidence: Estimate) -> list[Finding]:
        """The findings of :func:`check_density`."""
        tolerance, few = tolerance_for(log_evidence.stderr), _spread(len(samples))
        return check_density(self._chunked, samples[few], values[few], tolerance=tolerance).findings

    def findings(self) -> list[Finding]:
        failed = Finding(
            "target_failed",
            f"the target raised or was NaN or +inf at {self._failures} draws of the fit, which were given zero weight",
            cause="they lie outside its support",
            cure="none is needed, but support= would give a closer fit",
            where=torch.tensor(self._failures > 0, device=self.like.device),
            severity="note",
        )
        differs = Finding(
            "densities_differ",
            f"log_densities differ from the target at the draws by up to {self._gap:.3g}; the target was used",
            cause="the sampler dropped constants, added a Jacobian, or ran on another model",
            cure="none is needed, if the target is the one that you mean",
            where=torch.tensor(self._gap > 0, device=self.like.device),
            severity="note",
        )
        return [failed, differs]

    def _chunked(self, samples: Tensor) -> Tensor:
        return fill_from_chunks(map(self._call, samples.split(self.chunk_size)), len(samples))

    def _call(self, samples: Tensor) -> Tensor:
        self.evaluations += len(samples)
        return log_density(self.target, samples, self.like.ndim - 1, support=self.coordinates.support)

    def _or_nan(self, samples: Tensor) -> Tensor:
        try:
            return self._call(samples.clone()).double()
        except (ValueError, torch.linalg.LinAlgError):  # it took the user's draws, so the fault is in some of these
            if len(samples) == 1:
                return samples.new_full([1], math.nan, dtype=torch.float64)
            return torch.cat([self._or_nan(part) for part in samples.chunk(4)])


def _spread(n: int) -> Tensor:
    return torch.linspace(0, n - 1, _COMPARED).long()
