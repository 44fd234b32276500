"""Private support: precision, compiling, seeds, processes and atomic saves."""

__all__: list[str] = []
