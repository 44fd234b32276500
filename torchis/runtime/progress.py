"""Progress bars that show on a terminal and stay quiet in a pipe."""

from typing import Any


def progress_bar(total: int | None, description: str, *, unit: str = "it", enabled: bool = True) -> Any:
    """A tqdm bar on standard error that appears only once the job has taken a second."""
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=description, unit=unit, disable=None if enabled else True, delay=1.0, leave=False)
