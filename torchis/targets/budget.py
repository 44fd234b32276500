"""A count of the target's evaluations, with a limit. Unlike a limit on time, it gives the same run on any machine."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

_NUMBERS_A_CALL = 2**11  # that a CPU computes in the few microseconds which any call of torch takes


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

    def halved(self) -> AbstractContextManager[None]:
        """Keep half of what is left for later."""
        return self.limited(self.left - self.left // 2)

    @contextmanager
    def limited(self, allowance: int) -> Iterator[None]:
        """Keep all but ``allowance`` for later."""
        reserve = max(self.left - allowance, 0)
        self.limit -= reserve
        try:
            yield
        finally:
            self.limit += reserve

    def spend(self, evaluations: int) -> None:
        if evaluations > self.left:
            raise OverBudget
        self.spent += evaluations
        self.on_spend(evaluations)


def work_of(job: Callable[[], object], *, views: bool = True) -> int:
    """How many numbers torch's operations return while ``job`` runs: a measure of its time that repeats exactly.

    Without ``views``, it is a measure of the memory that the job allocates.
    """
    with _Counter(views) as counter:
        job()
    return counter.numbers


class Cost(NamedTuple):
    """What one call of a target takes."""

    work: int  # the numbers that it allocates for each further draw
    fixed: int  # as many numbers as could be computed in the time that it takes with no draws at all


def cost_of(evaluate: Callable[[Tensor], object], draws: Tensor) -> Cost:
    """Measured on a few ``draws`` and on one."""
    with _Counter(views=False) as few:
        evaluate(draws)
    with _Counter(views=False) as one:
        evaluate(draws[:1])
    work = max((few.numbers - one.numbers) // (len(draws) - 1), draws[0].numel(), 1)
    return Cost(work, max(one.numbers - work, 0) + _NUMBERS_A_CALL * one.calls)


class _Counter(TorchFunctionMode):
    """Without ``views``, only those numbers count that take new memory."""

    def __init__(self, views: bool) -> None:
        super().__init__()
        self.views, self.numbers, self.calls = views, 0, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls += 1
        for part in result if isinstance(result, tuple) and not self.views else (result,):
            if isinstance(part, Tensor) and (self.views or not (part._is_view() or any(part is a for a in args))):
                self.numbers += _whole(part).numel()
        return result


def _whole(tensor: Tensor) -> Tensor:
    """Under ``torch.vmap`` a tensor shows one draw's shape, but holds them all."""
    while _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor
