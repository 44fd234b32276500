"""Estimators and losses for data gathered under another distribution."""

__all__: list[str] = []
