"""Picks the fastest layout that gives a program's own answers."""

import warnings

import torch

from ..core.report import Finding
from ..runtime.arguments import check_count
from ..runtime.memory import release_freed_memory
from ..runtime.progress import progress_bar
from ..targets.budget import work_of
from .layouts import Layout, Mapped, Outcome, Plated, Program, Tensors, join

_ENTRIES_PER_CHUNK = 2**20
# An entry of a log density takes about so many numbers to compute. A program that takes more, as in a network or in a
# sum over an event or inside a factor, counts as having more entries.
_NUMBERS_PER_ENTRY = 16
_MOST_DRAWS_PER_CHUNK = 2**15
_DRAWS_PER_LOOP_CHUNK = 200
_CHUNKS_PER_RELEASE = 8  # each chunk's small results can strand some 10 MB of the heap


class Runner:
    """Runs ``program`` for many draws. Its scores must include ``"total"``, the one that matters most.

    The first run is a plain one: it lets lazy parameters and autoguides set themselves up, and it raises
    whatever is wrong with the program itself. ``example`` is what that run is given.
    """

    def __init__(
        self,
        program: Program,
        *,
        chunk_size: int | None = None,
        example: Tensors | None = None,
        plates: bool = True,
        quiet: bool = False,
    ) -> None:
        probe, first = Layout(), list[Outcome]()
        allocated = work_of(lambda: first.append(program(probe, example or {})), views=False)
        self.program = program
        self.layouts = [Mapped(), *([Plated(first[0], probe.depth)] if plates else [])]
        self.failures: list[str] = []
        entries = max(probe.size, allocated // _NUMBERS_PER_ENTRY, 1)
        fitting = min(max(_ENTRIES_PER_CHUNK // entries, 16), _MOST_DRAWS_PER_CHUNK)
        self.chunk_size = fitting if chunk_size is None else check_count("chunk_size", chunk_size)
        self._warned = quiet
        self._checked: Layout | None = None

    def run(self, n: int, given: Tensors | None = None, *, check: bool = True, progress: bool = False) -> Outcome:
        """``n`` runs, drawing whatever is not ``given``. A few are repeated singly: with ``check`` always,
        and otherwise only the first time that a layout is used.
        """
        given = given or {}
        while self.layouts:
            layout = self.layouts[0]
            try:
                outcome = self._chunked(layout, self.chunk_size, n, given, progress)
                if check or self._checked is not layout:
                    self._check(layout, outcome, n)
                    self._checked = layout
                return outcome
            except (MemoryError, torch.OutOfMemoryError, torch.linalg.LinAlgError):  # no fault of the layout
                raise
            except Exception as error:  # if the fault is the program's, the loop will raise it again
                self.failures.append(f"under {self.layouts.pop(0).name}, {reason(error)}")
        if not self._warned:
            self._warned = True
            warnings.warn(str(self.findings()[0]), stacklevel=3)
        return self._chunked(Layout(), _DRAWS_PER_LOOP_CHUNK, n, given, progress)

    def findings(self, device: torch.device | None = None) -> list[Finding]:
        """The notice that the draws were looped, if they were."""
        if self.layouts:
            return []
        notice = Finding(
            "looped",
            "the model could not be vectorised, so its draws are made in a loop, which is as right but slower",
            cause="; ".join(self.failures),
            cure="use torch.where for branches, avoid .item() and writes in place, and index from the right",
            where=torch.tensor(True, device=device),
            severity="note",
        )
        return [notice]

    def _chunked(self, layout: Layout, size: int, n: int, given: Tensors, progress: bool) -> Outcome:
        if n <= size:
            return layout.run(self.program, given, n)
        outcomes, sizes = [], [min(size, n - start) for start in range(0, n, size)]
        with progress_bar(n, "Pyro draws", unit="draw", enabled=progress) as bar:
            for i, count in enumerate(sizes):
                chunk = {name: value[i * size : i * size + count] for name, value in given.items()}
                outcomes.append(layout.run(self.program, chunk, count))
                bar.update(count)
                if (i + 1) % _CHUNKS_PER_RELEASE == 0:
                    release_freed_memory()
        return join(outcomes, sizes)

    def _check(self, layout: Layout, outcome: Outcome, n: int) -> None:
        total = outcome.scores["total"]
        # A NaN is the argmax if there is one. Two more draws guard against a match by luck.
        for i in {int(total.argmax()), n // 2, n - 1}:
            with torch.no_grad():
                single = self.program(Layout(), {name: value[i] for name, value in outcome.draws.items()}).scores
            if single["total"].isneginf() and total[i].isneginf():
                continue
            if single.keys() != outcome.scores.keys():
                raise ValueError("the sites differ from run to run")
            names = [name for name in single if name != "total"]  # a difference, so its rounding is larger
            if not names:
                continue
            ours = torch.stack([outcome.scores[name][i].double() for name in names])
            theirs = torch.stack([single[name].double() for name in names])
            close = torch.isclose(ours, theirs, layout.tolerance, layout.tolerance, equal_nan=True).tolist()
            if not all(close):
                raise ValueError(f"{names[close.index(False)]} differs from that of a single run")


def reason(error: Exception) -> str:
    """Why an attempt failed, in a few words."""
    text = str(error).strip()
    if "data-dependent control flow" in text:
        return "it branches on a drawn value"
    if ".item()" in text:
        return "it turns a drawn value into a Python number"
    return text.splitlines()[0].split(". ")[0][:160].rstrip(".") if text else type(error).__name__
