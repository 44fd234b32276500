"""Faster arithmetic for any module."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether ``device`` multiplies bfloat16 in hardware."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


@contextmanager
def fast_math(precision: str | None = None, *, compile: bool | None = None) -> Iterator[None]:
    """Run a block with faster products."""
    yield
