"""What commands print."""

from ..runtime.processes import process_rank


def printable(text: object) -> str:
    """``text`` on one line, with no character that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text))


def say(*lines: str) -> None:
    """Print from process 0 alone."""
    if process_rank() == 0:
        print(*map(printable, lines), sep="\n", flush=True)


def counted(number: int, noun: str) -> str:
    """Such as "1 epoch" or "4,000 examples"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def with_error(value: float | None, stderr: float | None, *, sign: str = "") -> str:
    """A figure in nats, with as many decimals as its error needs."""
    if value is None or stderr is None:
        return "n/a" if value is None else f"{value:{sign}.2f}"
    decimals = 2 if stderr >= 0.1 or stderr == 0 else 3 if stderr >= 0.01 else 4
    return f"{value:{sign}.{decimals}f} ± {stderr:.{decimals}f}"
