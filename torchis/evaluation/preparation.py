"""From a user's model and data to blocks of checked examples, and each block's joint density."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from ..core.densities import base_of, sample
from ..core.drawn_support import drawn_support
from ..core.supports import confine, if_bounded, support_moves, support_of
from ..core.trees import count_examples, map_tensors, select, tensors
from ..data.sources import Source, merged
from ..models.intake import Intake
from ..models.log_probs import check_data
from ..models.one_site import as_program
from ..models.program import Program
from ..models.protocol import GenerativeModel, check_proposal
from ..models.simulation import run_forward
from ..runtime.arguments import check_count, check_values
from ..runtime.devices import made_current
from ..runtime.hidden_modules import on_first_call
from ..runtime.memory import release_freed_memory
from ..runtime.progress import progress_bar
from ..runtime.seeds import seeded
from ..runtime.torch_modes import evaluating, sampling_mode
from ..runtime.waits import in_one_wait
from ..targets.coordinates import Coordinates, mappable
from .chunk_sizes import rows_a_chunk
from .joint import Joint
from .noise import NoiseModel

T = TypeVar("T")
_logger = logging.getLogger("torchis")

_NUMBERS_A_BLOCK = 2**21  # in any one tensor of chains, fits or weights
# A chunk holds so many draws of each example in a block, so that a move of all the chains takes few calls. It holds
# half as many while a block is small, where the fixed cost of its fits and checks matters more than its memory.
_DRAWS_A_CHUNK, _SMALL_BLOCK = 32, 64
_EXAMPLES_READ, _VALUES_READ = 2**16, 2**22  # at once; with the next group and the checks, about five times as many
_EXAMPLES_STREAMED = 256  # at once from a stream, whose examples' size is not known beforehand
_HALF = (torch.float16, torch.bfloat16)


@contextmanager
def evaluation(model: object, seed: int | None) -> Iterator[None]:
    """Every module that the model calls is in evaluation mode, frozen and in at least float32, and is then put back."""
    with ExitStack() as stack, seeded(seed), sampling_mode():
        stack.enter_context(made_current(Intake.of(model).device or torch.device("cpu")))
        stack.enter_context(on_first_call(model, lambda module: stack.enter_context(_held_still(module))))
        try:
            yield
        except RuntimeError as error:
            if "BFloat16" not in str(error) and "Half" not in str(error):
                raise
            raise TypeError(
                "the model holds a tensor in half precision outside its parameters and buffers, and log p(x) needs "
                f"float32. Convert it with .float(). Torch said: {error}"
            ) from error


@contextmanager
def _held_still(module: nn.Module) -> Iterator[None]:
    """Parameters that need no gradient let a layer keep less, and use a faster kernel."""
    in_one_wait(partial(_check_parameters, module))
    held = [t for t in (*module.parameters(), *module.buffers()) if not (nn.parameter.is_lazy(t) or t.is_inference())]
    learned = [tensor for tensor in held if tensor.requires_grad and tensor.is_leaf]
    narrow = [(tensor, tensor.data) for tensor in held if tensor.dtype in _HALF]
    try:
        for tensor in learned:
            tensor.requires_grad_(False)
        for tensor, data in narrow:
            tensor.data = data.float()
        with evaluating(module):
            yield
    finally:
        for tensor, data in narrow:
            tensor.data = data
        for tensor in learned:
            tensor.requires_grad_(True)


def _check_parameters(module: nn.Module) -> None:
    for name, parameter in module.named_parameters():
        if not nn.parameter.is_lazy(parameter):
            cure = "Training diverged; use an earlier checkpoint."
            check_values(f"the model's parameter {name}", parameter, cure=cure)


@dataclass(frozen=True, eq=False)
class Block:
    """Examples as the model takes them. ``empty`` marks those with nothing observed, and ``rows`` bounds a chunk."""

    batch: Any
    rows: int
    empty: Tensor
    start: int  # the number of examples before it
    float64: bool = False  # whether to compute the model in that type


def map_blocks(
    job: Callable[[Block], T],
    model: Any,
    data: Any,
    chunk_size: int | None,
    numbers_an_example: Callable[[Block], int],
    progress: bool,
) -> list[T]:
    """``job`` for the examples in order, in blocks that bound the memory, counted on a progress bar.

    If a device runs out of memory, the block is begun again with half the chunk, which then stays.
    """
    source, done, results = _source(model, data), 0, list[T]()
    source.warn_of_losses(order=True)
    limit = None if chunk_size is None else check_count("chunk_size", chunk_size)
    with progress_bar(source.length, "evaluating", unit="example", enabled=progress) as bar:
        for group in _groups(model, source, arrays=not isinstance(data, Tensor)):
            rows, numbers = in_one_wait(partial(_sizes, model, group, done, limit, numbers_an_example))
            first, end = done, done + count_examples(group)
            while done < end:
                most = max(rows // _DRAWS_A_CHUNK, min(2 * rows // _DRAWS_A_CHUNK, _SMALL_BLOCK))
                most = max(min(most, _NUMBERS_A_BLOCK // numbers), 1)
                size = math.ceil((end - done) / math.ceil((end - done) / most))
                batch = select(group, slice(done - first, done - first + size))
                if done:
                    release_freed_memory()
                try:
                    results.append(job(in_one_wait(partial(_checked_block, model, batch, rows, done))))
                except torch.OutOfMemoryError:
                    if rows == 1:
                        raise
                    rows = limit = rows // 2
                    _logger.warning("the device ran out of memory, so the evaluation goes on with chunk_size=%d", rows)
                else:
                    done += size
                    bar.update(size)
    if not done:
        raise ValueError("x has no rows; expected [examples, *data] with at least one example.")
    return results


def _sizes(
    model: Any, group: Any, start: int, chunk_size: int | None, numbers_an_example: Callable[[Block], int]
) -> tuple[int, int]:
    """Check the examples, and find the rows of a chunk and the numbers of an example."""
    few = select(group, slice(2))
    if not isinstance(model, Program):
        with _counting_from(start):
            _check_examples(model, group)
    first = _checked_block(model, few, 1, start)
    rows = chunk_size or rows_a_chunk(model, few)
    return rows, numbers_an_example(replace(first, rows=rows))


def _source(model: Any, data: Any) -> Source:
    whole = isinstance(as_program(model), Program)
    return Source(torch.as_tensor(data) if isinstance(data, int | float) else data, _EXAMPLES_STREAMED, whole=whole)


def _groups(model: Any, source: Source, *, arrays: bool) -> Iterator[Any]:
    """Many examples at a time, on the model's device and in its dtype."""
    size, intake = _EXAMPLES_STREAMED, None
    if source.length == 0:
        return
    if source.length:
        size = min(_EXAMPLES_READ, max(_VALUES_READ // source.values_an_example(), 1))
    for group in merged(source.batches(size), size):
        group = map_tensors(lambda leaf: leaf.detach().to(torch.float32 if leaf.dtype in _HALF else leaf.dtype), group)
        intake = intake or Intake.of(model, group, integers="none" if arrays else "all")
        yield intake(group)


@contextmanager
def _counting_from(example: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if example and "index" in str(error):
            error.add_note(f"The index counts from example {example}.")
        raise


def _check_examples(model: Any, x: Any) -> None:
    for leaf in tensors(x):
        if leaf.is_floating_point():
            cure = "Drop or fill in those values, or mask them in a tis.Program."
            check_values("x", leaf, allow_neg_inf=False, cure=cure)
    # Before that check is read, a NaN must not reach a sampler: on a GPU that would end the process.
    joint = prepare_joint(model, map_tensors(torch.nan_to_num, select(x, slice(2))), 2)
    z, _ = confine(sample(joint.proposal(), 1), joint.support, len(joint.coordinates.event_shape))
    joint.at_samples(z)  # raises if the shapes do not agree
    if isinstance(model, GenerativeModel) and isinstance(x, Tensor):
        _check_observable("x", model.likelihood(z[0, :1]), x, None)


def _checked_block(model: Any, batch: Any, rows: int, start: int) -> Block:
    empty = torch.zeros(count_examples(batch), dtype=torch.bool, device=tensors(batch)[0].device)
    if isinstance(model, Program):
        with _counting_from(start):
            observations = run_forward(model, batch, from_proposals=True).observations
            if not observations:
                raise ValueError("the program observed nothing. Score the data with sites.observe.")
            empty = ~empty
            for name, seen in observations.items():
                _check_observable(f"the value at site {name!r}", seen.likelihood, seen.value, seen.mask)
                empty &= False if seen.mask is None else ~seen.mask.reshape(len(empty), -1).any(-1)
    return Block(batch, rows, empty, start)


def _check_observable(name: str, likelihood: Distribution, x: Tensor, mask: Tensor | None) -> None:
    """Refuse data that a likelihood cannot give, such as the grey pixels on which a Bernoulli can still be trained."""
    support = support_of(base_of(likelihood))
    if support is None or support_moves(likelihood):
        return
    cure = "Scale pixels to [0, 1] and binarise them once, with x.bernoulli()."
    valid = support.check(x) if mask is None else support.check(x) | ~mask
    check_data(x, valid, str(support), cure if support is constraints.boolean else "", name)


def prepare_joint(model: Any, batch: Any, rows: int, **options: bool) -> Joint:
    """log p(x, z) of these examples. ``options`` are those of a program's :class:`NoiseModel`."""
    if isinstance(model, Program):
        noise = NoiseModel(model, batch, rows, **options)
        return Joint(noise, noise.x, None, Coordinates(torch.Size([noise.dim])), rows)
    few = select(batch, slice(2))
    proposal = check_proposal(model(few), count_examples(few))
    support = if_bounded(drawn_support(model.latent_prior() if isinstance(model, GenerativeModel) else proposal))
    return Joint(model, batch, support, Coordinates(torch.Size(proposal.event_shape), mappable(support)), rows)
