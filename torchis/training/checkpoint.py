"""Where a run stands, and the file that lets it go on from there."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.saving import load_state, save_state

VERSION = 1


@dataclass(frozen=True, repr=False)
class History:
    """What :meth:`Trainer.fit` saw. Epochs count from 1.

    Attributes:
        train_bound: For each epoch, the mean bound over its batches.
        validation_bound: For each epoch that was validated, the mean bound.
        active_units: Likewise, the latents whose posterior mean has a variance above 0.01 over the examples.
        best_epoch: The epoch whose weights ``keep_best`` left in the model.
        steps: The optimiser's steps so far.
        seconds: The time spent, summed over resumptions.
    """

    train_bound: dict[int, float]
    validation_bound: dict[int, float]
    active_units: dict[int, int]
    best_epoch: int | None
    steps: int
    seconds: float

    def __repr__(self) -> str:
        bounds = {"train_bound": self.train_bound, "validation_bound": self.validation_bound}
        last = "".join(f", {name}={values[max(values)]:.5g}" for name, values in bounds.items() if values)
        return f"History(epochs={len(self.train_bound)}{last}, seconds={self.seconds:.1f})"


@dataclass
class Position:
    """All that a resume needs beside the model and the optimiser. Every draw follows from ``seed`` and ``step``."""

    seed: int
    batches_per_epoch: int | None
    learning_rates: list[float]
    step: int = 0
    epoch: int = 0
    batch: int = 0
    seconds: float = 0.0
    bound_sum: float = 0.0
    bound_count: int = 0
    train_bound: dict[int, float] = field(default_factory=dict)
    validation_bound: dict[int, float] = field(default_factory=dict)
    active_units: dict[int, int] = field(default_factory=dict)
    best_epoch: int | None = None

    def history(self) -> History:
        """The part that callers see."""
        return History(
            self.train_bound, self.validation_bound, self.active_units, self.best_epoch, self.step, self.seconds
        )


@dataclass(frozen=True)
class Checkpoint:
    """The content of a checkpoint file: tensors and plain values only."""

    position: Position
    model: dict[str, Tensor]
    best_model: dict[str, Tensor] | None
    optimizer: dict[str, Any]
    optimizer_name: str

    def save(self, path: Path) -> None:
        """Replace the file atomically, and keep the one before beside it."""
        state = vars(self) | {"position": vars(self.position)}
        save_state(path, "checkpoint", VERSION, state, keep_previous=True)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        """Read the file without running any code."""
        state = load_state(path, "checkpoint", VERSION)
        try:
            fields = {name: state[name] for name in cls.__dataclass_fields__}
            fields["position"] = Position(**state["position"])
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a whole checkpoint ({error}).") from error

    def restore(self, model: nn.Module, optimizer: torch.optim.Optimizer | None = None) -> None:
        """Load the latest state to train on or, with no optimiser, the weights that the run settled on."""
        if optimizer is not None and type(optimizer).__name__ != self.optimizer_name:
            raise ValueError(f"the checkpoint was trained by {self.optimizer_name}, not {type(optimizer).__name__}.")
        try:
            model.load_state_dict(self.model if optimizer else self.best_model or self.model)
        except (RuntimeError, TypeError) as error:
            detail = " ".join(" ".join(str(error).splitlines()[1:2]).split())[:200]
            raise ValueError(f"the checkpoint is of another model. {detail}") from error
        if optimizer is not None:
            optimizer.load_state_dict(self.optimizer)
