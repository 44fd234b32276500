"""Pyro models and guides as targets and proposals."""

__all__: list[str] = []
