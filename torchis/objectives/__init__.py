"""Importance-weighted bounds and their gradient estimators."""

__all__: list[str] = []
