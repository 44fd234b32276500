"""``torch.compile`` as an optional speed-up, never as a cause of failure."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .precision import compile_requested

_logger = logging.getLogger("torchis")


class Compiled:
    """``function``, compiled inside ``fast_math(compile=True)``. After one failure it is never compiled again."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self.failed = False
        self._compiled: Callable[..., Tensor] | None = None

    def __call__(self, *args: Any) -> Tensor:
        if self.failed or not compile_requested():
            return self.function(*args)
        validate = Distribution._validate_args
        try:
            with warnings.catch_warnings(action="ignore"):
                self._compiled = self._compiled or torch.compile(self.function)
                return self._compiled(*args)
        except Exception as error:
            reason = error
        finally:
            Distribution.set_default_validate_args(validate)  # the compiler turns it off for the whole process
        result = self.function(*args)  # if the fault is the function's own, this raises it plainly
        self.failed = True
        _logger.info("running uncompiled, because torch.compile failed: %s", reason)
        return result
