"""The draws of one step. They are scored first with no graph, and only those that are picked are given one."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..core.trees import tensors
from ..models.one_site import OneSite
from ..models.program import Program
from ..runtime.operations import for_a_compiler
from ..runtime.precision import compile_requested, fast_math
from ..runtime.tracing import Untraceable
from ..runtime.value_checks import unchecked
from .noise_record import NoiseRecord
from .weighing import Site, Unrepeatable, Weighing

#: Rows that a model scores at once: few enough for a CPU's cache, and more when fused or on a GPU.
_CPU_ROWS, _COMPILED_ROWS, _GPU_ROWS = 2560, 8192, 65536
#: A program's batch and features are copied for each row, so a chunk also holds at most so many of their values.
_CPU_VALUES, _GPU_VALUES = 2**22, 2**27
_MOST_TRACED_CHUNKS = 4  # a step of more is so large that its time goes on arithmetic and not on calls
#: Parameters × rows from which a step's products take a CPU over a millisecond, and so outweigh a second pass's calls.
_HEAVY_WORK = 2**25


@dataclass(frozen=True, eq=False)
class Scores:
    """The terms of the log-weights, each ``[draws, examples]``. ``log_prior`` is 0 unless there is a KL weight."""

    log_joint: Tensor
    log_proposal: Tensor
    log_prior: Tensor | float
    sites: dict[str, Site]
    unproposed: set[str]


class Draws:
    """``n`` draws of ``program`` for each example of ``batch``."""

    def __init__(
        self, program: Program | OneSite, batch: Any, examples: int, n: int, *, pathwise: bool, tempered: bool = False
    ) -> None:
        self.program, self._batch, self._examples, self.n = program, batch, examples, n
        self._pathwise, self._tempered = pathwise, tempered
        self.device = tensors(batch)[0].device
        with fast_math():
            self.features = program._features(batch, examples)
        self._record: NoiseRecord | None = None

    @property
    def limited_by_arithmetic(self) -> bool:
        """Whether the time goes on products and not on calls, as in a large model's compiled step on a CPU."""
        if self.device.type != "cpu" or torch.compiler.is_compiling() or not for_a_compiler():
            return False
        parameters = self._model.parameters() if isinstance(self._model, nn.Module) else ()
        return sum(parameter.numel() for parameter in parameters) * self.n * self._examples >= _HEAVY_WORK

    @property
    def _model(self) -> object:
        return self.program.model if isinstance(self.program, OneSite) else self.program

    def attached(self, index: Tensor | None) -> Scores:
        """With a graph: the scored draws at ``index``, or for None, ``n`` new ones."""
        if index is None:
            return self._run(Weighing(self.n, self._examples, pathwise=self._pathwise))
        assert self._record is not None
        replay = self._record.take(index)
        return self._run(Weighing(len(index), self._examples, pathwise=self._pathwise, replay=replay))

    def score(self) -> Scores | None:
        """All the draws in chunks and with no graph, or None if a few of them could not be made again.

        A second call scores the same draws.
        """
        if _couples_rows(self._model):
            return None
        # Each chunk is copied into place. Kept by itself, it would pin a gap in the heap as large as its activations.
        whole: Scores | None = None
        training, start = torch.is_grad_enabled(), 0
        with nullcontext() if self._record is None else self._record.rewound(), torch.no_grad(), unchecked():
            self._record = NoiseRecord(self.n, self.device) if training else None
            for size in self._chunks():
                options: dict[str, Any] = {"record": True, "watched": self.device} if training else {}
                run = Weighing(size, self._examples, pathwise=self._pathwise, **options)
                try:
                    part = self._run(run)
                    run.check_no_other_draws()
                except Unrepeatable:
                    return None
                if self._record is not None and not self._record.add(run):
                    return None
                # Only a score term reads the sites again, and only a model of one site gets this far with one.
                part = part if training and not self._pathwise else replace(part, sites={})
                if size == self.n:
                    return part
                whole = whole or _mapped(lambda term: term.new_empty(self.n, *term.shape[1:]), part)
                _mapped(lambda term, room: room[start : start + len(term)].copy_(term), part, whole)  # noqa: B023
                start += size
        return whole

    def check(self) -> None:
        """Run one chunk, so that the model's own checks can name a fault."""
        with torch.no_grad():
            self._run(Weighing(self._chunks()[0], self._examples, pathwise=False))

    def _chunks(self) -> list[int]:
        on_cpu = self.device.type == "cpu"
        rows = _GPU_ROWS if not on_cpu else _COMPILED_ROWS if compile_requested() or for_a_compiler() else _CPU_ROWS
        if isinstance(self.program, Program):
            copied = sum(leaf[0].numel() for leaf in tensors((self._batch, self.features)))
            rows = min(rows, max((_CPU_VALUES if on_cpu else _GPU_VALUES) // max(copied, 1), 1))
        count = min(self.n, math.ceil(self.n * self._examples / rows))
        if count > _MOST_TRACED_CHUNKS and for_a_compiler() and not torch.compiler.is_compiling():
            raise Untraceable(f"its draws are scored in {count} chunks, which a graph might hold all at once")
        size, longer = divmod(self.n, count)
        return [size + 1] * longer + [size] * (count - longer)  # an absurd count fails at once, for lack of memory

    def _run(self, run: Weighing) -> Scores:
        self.program._execute(self._batch, self.features, run)
        if not run.log_likelihoods:
            raise ValueError(
                "the program observed nothing. Score the data with sites.observe(name, likelihood, value)."
            )
        log_joint = run.total([*run.log_likelihoods.values(), *run.log_priors.values()])
        log_proposal = run.total(run.log_proposals.values())
        assert isinstance(log_joint, Tensor)
        log_prior: Tensor | float = 0.0
        if self._tempered and run.sites:
            if isinstance(self.program, OneSite):
                with fast_math():
                    run.log_priors["z"] = self.program.log_prior(run.sites["z"].value)
            log_prior = torch.as_tensor(run.total(run.log_priors.values()))
            log_prior = log_prior.masked_fill(log_prior.isneginf(), 0)  # log p(x, z) is -inf there already
        log_proposal = log_proposal if isinstance(log_proposal, Tensor) else torch.zeros_like(log_joint)
        return Scores(log_joint, log_proposal, log_prior, run.sites, run.unproposed)


def _mapped(function: Callable[..., Tensor], scores: Scores, *others: Scores) -> Scores:
    """``function`` of each tensor that has an axis of draws, and of those that match it in ``others``."""
    every = scores, *others
    names = [name for name in ("log_joint", "log_proposal", "log_prior") if isinstance(getattr(scores, name), Tensor)]
    terms: dict[str, Any] = {name: function(*(getattr(each, name) for each in every)) for name in names}
    sites = {
        name: replace(site, value=function(*(each.sites[name].value for each in every)))
        for name, site in scores.sites.items()
    }
    return replace(scores, sites=sites, **terms)


def _couples_rows(model: object) -> bool:
    """Whether ``model`` has a batch norm that uses the batch's own statistics."""
    return isinstance(model, nn.Module) and any(
        isinstance(module, nn.modules.batchnorm._BatchNorm) and (module.training or module.running_mean is None)
        for module in model.modules()
    )
