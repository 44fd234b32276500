"""Modules that return distributions, and ways to fit them."""

__all__: list[str] = []
