"""Scoring many examples in blocks, each with a seed of its own.

So the result is the same however many processes share the blocks, and wherever the work was stopped and resumed.
"""

import hashlib
import time
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn

from ..data import Examples, Splits
from ..evaluation import marginal_likelihood
from ..runtime.arguments import check_count, check_positive
from ..runtime.formats import check_fields
from ..runtime.interrupts import deferring_interrupts, stop_for
from ..runtime.processes import gather, largest, on_main, process_rank
from ..runtime.progress import progress_bar
from ..runtime.saving import load_state, save_state
from ..runtime.seeds import seeded
from ..training.batches import stream_seed
from ..training.checkpoint import Checkpoint
from ..training.feed import Feed
from .config import EvaluationConfig, Method
from .folder import RunFolder

VERSION = 2  # version 1 lacks "row"
#: Part of the name of a file of scores. Raise it if a release changes what they estimate, so that they are drawn again.
_EARLIEST_RELEASE_KEPT = "0.1.0"
_SAVE_EVERY_SECONDS = 10

_COLUMNS = {"log_evidence": torch.float64, "stderr": torch.float64, "ess": torch.float64}
_COLUMNS |= {"reliable": torch.bool, "checksum": torch.int64}


class _Finding(TypedDict):
    code: str
    message: str
    cause: str
    cure: str
    examples: int


class Block(TypedDict):
    """The scores of some examples. Each tensor has an entry for each."""

    log_evidence: Tensor
    stderr: Tensor
    ess: Tensor
    reliable: Tensor
    checksum: Tensor
    row: NotRequired[Tensor]
    draws: int
    findings: list[_Finding]
    seconds: float


class _File(TypedDict):
    blocks: list[Block]


@dataclass(frozen=True)
class Scores:
    """One method's scores, as its file holds them."""

    path: Path
    blocks: list[Block]

    @classmethod
    def load(cls, path: Path) -> "Scores":
        """The blocks that were finished."""
        state = load_state(path, "scores", VERSION)
        check_fields(path, state, _File)
        blocks = state["blocks"]
        shapes_agree = all(
            block[name].dtype == dtype and block[name].shape == (max(block["ess"].numel(), 1),)
            for block in blocks
            for name, dtype in _COLUMNS.items()
        )
        if not blocks or not shapes_agree or len(scores := cls(path, blocks)) > path.stat().st_size:
            raise ValueError(f"{path} is damaged: its scores do not fit together. Restore or delete it.")
        return scores

    def save(self) -> None:
        """Replace the file atomically."""
        save_state(self.path, "scores", VERSION, {"blocks": self.blocks})

    def __len__(self) -> int:
        return sum(len(block["log_evidence"]) for block in self.blocks)

    def __getitem__(self, name: str) -> Tensor:
        """Each example's ``log_evidence``, ``stderr``, ``ess``, ``reliable`` or ``checksum``."""
        return torch.cat([block[name] for block in self.blocks])  # type: ignore[literal-required]


def check_evaluation_options(options: EvaluationConfig) -> None:
    """Raise unless the options make sense."""
    for name in ("examples", "k", "steps", "chains", "chunk_size", "block_size"):
        if isinstance(value := getattr(options, name), int):
            check_count(f"evaluation.{name}", value, least=2 if name == "chains" else 1)
    if options.stderr is not None:
        check_positive("evaluation.stderr", options.stderr)
    if not options.methods:
        raise ValueError("evaluation.methods is empty; give iwae, ais or both.")


def check_evaluation(options: EvaluationConfig, data: Splits) -> Examples:
    """The examples to score, if the options make sense."""
    check_evaluation_options(options)
    examples: Examples = getattr(data, options.split)
    if not len(examples):
        raise ValueError(
            f"there are no {options.split} examples to score. Choose another --evaluation.split, "
            f"or train with some held out by --dataset.{options.split}."
        )
    count = min(options.examples, len(examples)) if isinstance(options.examples, int) else len(examples)
    return examples.subset(torch.arange(count))


def method_settings(method: str, options: EvaluationConfig) -> dict[str, Any]:
    """The options that ``method`` uses."""
    return {name: getattr(options, name) for name in (["k"] if method == "iwae" else ["stderr", "steps", "chains"])}


def score(
    model: nn.Module,
    examples: Examples,
    feed: Feed,
    options: EvaluationConfig,
    folder: RunFolder,
    *,
    afresh: bool,
    tell: Callable[[str], None],
) -> dict[str, Scores]:
    """Score ``examples`` by each method, taking up what ``folder`` holds of the same job unless ``afresh``."""
    starts = range(0, len(examples), options.block_size)
    on_host = feed.to(torch.device("cpu"))  # so that every device scores the same bits

    def read(number: int) -> Tensor:
        with seeded(stream_seed(options.seed, "bits", number)):
            return on_host(examples[starts[number] : starts[number] + options.block_size])

    def rows(number: int) -> Tensor:
        return examples.rows[starts[number] : starts[number] + options.block_size].clone()

    job = hashlib.sha256(repr((_EARLIEST_RELEASE_KEPT, options.seed, options.block_size)).encode())
    for tensor in model.state_dict().values():
        job.update(_as_bytes(tensor) if isinstance(tensor, Tensor) else repr(tensor).encode())
    for number in range(len(starts)):
        job.update(_as_bytes(read(number)))

    def score_block(method: Method, number: int) -> Block:
        x, began = read(number), time.monotonic()
        logged = number == 0 and method == "ais"
        with folder.logger("evaluation", purge_step=0) if logged else nullcontext() as logger:
            result = marginal_likelihood(
                model,
                x.to(feed.device),
                method=method,
                **method_settings(method, options),
                chunk_size=options.chunk_size,
                seed=stream_seed(options.seed, method, number),
                logger=logger,
                progress=False,
            )
        return {
            "log_evidence": result.log_evidence.value.cpu().double(),
            "stderr": result.log_evidence.stderr.cpu().double(),
            "ess": result.report.ess.cpu().double(),
            "reliable": result.report.reliable.cpu(),
            "checksum": torch.tensor([zlib.crc32(_as_bytes(example.float())) for example in x]),
            "row": rows(number),
            "draws": result.report.n,
            "findings": [
                {"code": f.code, "message": f.message, "cause": f.cause, "cure": f.cure, "examples": int(f.where.sum())}
                for f in result.report.findings
                if f.severity != "note"
            ],
            "seconds": time.monotonic() - began,
        }

    scores: dict[str, Scores] = {}
    for method in dict.fromkeys(options.methods):
        name = hashlib.sha256(job.digest() + repr(method_settings(method, options)).encode()).hexdigest()[:16]
        path = folder.scores / f"{method}-{name}.pt"
        scores[method] = (
            on_main(partial(Scores.load, path)) if not afresh and on_main(path.exists) else Scores(path, [])
        )
        if done := len(scores[method]):
            if len(scores[method].blocks) > len(starts):
                raise ValueError(f"{path} is damaged: it has too many scores. Restore or delete it.")
            if not all("row" in block and block["row"].equal(rows(i)) for i, block in enumerate(scores[method].blocks)):
                for number, block in enumerate(scores[method].blocks):
                    block["row"] = rows(number)
                on_main(scores[method].save)
            tell(f"Keeping {done:,} earlier scores by {method}; 'torchis evaluate --overwrite' would draw them again")
        _share_out(scores[method], partial(score_block, method), len(starts), len(examples), method)
    return scores


def _share_out(scores: Scores, score_block: Callable[[int], Block], blocks: int, examples: int, label: str) -> None:
    """In each round, every process scores one of the next blocks."""
    saved_at = time.monotonic()
    with (
        deferring_interrupts() as interruption,
        progress_bar(examples, label, unit="example", enabled=process_rank() == 0) as bar,
    ):
        bar.n = bar.initial = bar.last_print_n = len(scores)
        while len(scores.blocks) < blocks:
            number = len(scores.blocks) + process_rank()
            scores.blocks.extend(filter(None, gather(score_block(number) if number < blocks else None)))
            done = len(scores)
            bar.update(done - bar.n)
            signal, due = largest(interruption.signal, time.monotonic() - saved_at >= _SAVE_EVERY_SECONDS)
            if signal or due or len(scores.blocks) == blocks:
                on_main(scores.save)
                saved_at = time.monotonic()
            if signal:
                note = f"Evaluation by {label} stopped after {done:,} examples; 'torchis evaluate' goes on from there."
                raise stop_for(signal, note)


def weights_digest(checkpoint: Checkpoint) -> str:
    """Tells the weights that a run has settled on from any others."""
    digest = hashlib.sha256()
    for value in (checkpoint.model if checkpoint.best_model is None else checkpoint.best_model).values():
        digest.update(_as_bytes(value) if isinstance(value, Tensor) else repr(value).encode())
    return digest.hexdigest()[:16]


def _as_bytes(tensor: Tensor) -> bytes:
    return tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
