"""Plain, multiple, adaptive, rare-event and rejection sampling."""

from .adaptive import adaptive_importance_sample
from .multiple import multiple_importance_sample
from .plain import importance_sample
from .rare import tail_probability
from .rejection import rejection_sample

__all__ = [
    "adaptive_importance_sample",
    "importance_sample",
    "multiple_importance_sample",
    "rejection_sample",
    "tail_probability",
]
