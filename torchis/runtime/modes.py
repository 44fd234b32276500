"""Torch's modes, switched for a block and then put back."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def evaluating(*objects: object) -> Iterator[None]:
    """Put each module among ``objects`` in evaluation mode; every submodule gets its own mode back."""
    modules = [root for root in objects if isinstance(root, nn.Module)]
    modes = [(module, module.training) for root in modules for module in root.modules()]
    try:
        for root in modules:
            root.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def sampling_mode(device: torch.device) -> Iterator[None]:
    """No graph and no autocast, but autograd within reach even if the caller is in ``inference_mode``.

    Tensors that the caller made under ``inference_mode`` must be cloned before a gradient is taken.
    """
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield
