"""Small operations on tensors whose draws come first and whose events come last."""

from collections.abc import Iterable, Sequence
from itertools import chain

import torch
from torch import Tensor


def align(leading: Tensor, values: Tensor) -> Tensor:
    """``leading`` with axes of size 1 appended, so that it broadcasts against the first axes of ``values``."""
    return leading.reshape(leading.shape + (1,) * (values.ndim - leading.ndim))


def sum_event(values: Tensor, dims: int) -> Tensor:
    """Sum over the last ``dims`` axes, of which there may be none."""
    return values.sum(tuple(range(-dims, 0))) if dims > 0 else values


def join_chunks(chunks: Sequence[Tensor]) -> Tensor:
    """``torch.cat``, with no copy of a lone chunk."""
    return chunks[0] if len(chunks) == 1 else torch.cat(list(chunks))


def fill_from_chunks(chunks: Iterable[Tensor], length: int) -> Tensor:
    """``torch.cat`` of chunks that are computed one by one, and that have ``length`` rows between them.

    Small results that are kept between a job's large temporaries fragment the heap, which then grows with every
    chunk. So each is copied into place and dropped.
    """
    rest = iter(chunks)
    first = next(rest)
    if first.requires_grad or len(first) == length:
        return join_chunks([first, *rest])
    whole, start = first.new_empty(length, *first.shape[1:]), 0
    for chunk in chain([first], rest):
        whole = whole.to(torch.promote_types(whole.dtype, chunk.dtype))
        whole[start : start + len(chunk)] = chunk
        start += len(chunk)
    return whole
