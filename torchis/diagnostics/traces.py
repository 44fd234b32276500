"""The picture of an annealing run."""

from typing import TYPE_CHECKING

from torch import Tensor

from .plots import Path, _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_shares(shares: dict[str, Tensor], *, title: str, ax: "Axes | None", path: Path | None) -> "Figure":
    """One line for each series of numbers between 0 and 1, ``[steps, *batch]``. A batch is averaged."""
    with _canvas(ax, path) as (figure, axes):
        for label, values in shares.items():
            steps = range(1, len(values) + 1)
            means = values.reshape(len(values), -1).double().mean(1).cpu().numpy()
            axes.plot(steps, means, marker="." if len(values) < 50 else None, label=label)
        axes.set(xlabel="step", ylim=(-0.03, 1.03), title=title)
        axes.legend(frameon=False)
    return figure
