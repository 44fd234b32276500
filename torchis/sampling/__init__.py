"""Plain, multiple, adaptive and rejection sampling."""

from .plain import importance_sample

__all__ = ["importance_sample"]
