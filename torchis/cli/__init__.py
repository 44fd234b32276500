"""Commands, config files and the run folder."""

__all__: list[str] = []
