"""A count of the target's evaluations, with a limit. Unlike a limit on time, it gives the same run on any machine."""

from collections.abc import Callable
from dataclasses import dataclass


class OverBudget(Exception):
    """An evaluation was refused, because it would pass the limit."""


@dataclass
class Budget:
    """One evaluation is one draw passed to the target, with or without its gradient, whatever the batch."""

    limit: int
    spent: int
    on_spend: Callable[[int], object]

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def spend(self, evaluations: int) -> None:
        if evaluations > self.left:
            raise OverBudget
        self.spent += evaluations
        self.on_spend(evaluations)
