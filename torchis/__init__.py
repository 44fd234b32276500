"""Importance sampling for PyTorch.

Draws come first: samples are ``[n, *batch, *event]``, log-weights ``[n, *batch]``, and every summary is
``[*batch]``.
"""

import importlib
from types import ModuleType

from .annealing import *  # noqa: F403
from .core import *  # noqa: F403
from .diagnostics import *  # noqa: F403
from .evaluation import *  # noqa: F403
from .models import *  # noqa: F403
from .objectives import *  # noqa: F403
from .sampling import *  # noqa: F403
from .training import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> ModuleType:
    # Pyro is slow to import, and most programs never use it.
    if name in ("pyro", "offpolicy", "proposals", "data"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
