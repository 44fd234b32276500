"""Say whether the importance weights in a file can be trusted.

FILE holds log-weights: an .npy, .npz or .pt file of shape [n, *batch], or a column of CSV, TSV or plain text.
The limits are 2^28 weights, 2 GiB for an archive and 1 GiB for text.
"""

import argparse
from pathlib import Path
from typing import Any

from torch import Tensor

from ..core.estimate import Estimate, log_mean_estimate
from ..core.report import Report
from ..core.verdict import diagnose
from ..data.weight_files import read_weights
from ..diagnostics.plots import plot_weights
from .folder import to_json

FORMAT_VERSION = 1
UNRELIABLE = 3  # the exit status under --strict; 1 is an error, and 2 a wrong flag


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the file of log-weights")
    parser.add_argument("--column", metavar="NAME", help="the column (or its position from 1), array or key to read")
    scale = parser.add_mutually_exclusive_group()
    scale.add_argument("--weights", dest="log", action="store_const", const=False, help="the values are weights")
    scale.add_argument(
        "--log-weights", dest="log", action="store_const", const=True, help="they are logarithms, whatever their name"
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the text does not show which"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--plot", metavar="FILE", type=Path, help="also draw the weights, as .png, .svg or .pdf")
    parser.add_argument("--strict", action="store_true", help=f"exit with {UNRELIABLE} unless the verdict is reliable")


def main(args: argparse.Namespace) -> int:
    if args.plot is not None:
        if args.plot.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
            raise ValueError(f"--plot {args.plot}: the name must end in .png, .svg, .pdf or .jpg.")
        if args.plot.exists() and args.plot.samefile(args.file):
            raise ValueError(f"--plot {args.plot} would overwrite the weights; choose another name.")
    weights = read_weights(args.file, args.column, log=args.log, decimal=args.decimal)
    report, log_mean = diagnose(weights), log_mean_estimate(weights)
    if args.json:
        print(to_json(_record(report, log_mean)), end="")
    else:
        print(report)
        if weights.batch_shape:
            print(f"Read as {weights.n} draws (the first axis) for each of a batch {list(weights.batch_shape)}.")
        else:
            print(f"Log of the mean weight: {log_mean}")
    if args.plot is not None:
        args.plot.parent.mkdir(parents=True, exist_ok=True)
        plot_weights(weights, path=args.plot)
    return UNRELIABLE if args.strict and report.verdict != "reliable" else 0


def _record(report: Report, log_mean: Estimate) -> dict[str, Any]:
    figures = {name: getattr(report, name) for name in ("ess", "max_weight", "cv", "entropy", "pareto_k", "reliable")}
    figures |= {"log_mean": log_mean.value, "log_mean_stderr": log_mean.stderr}
    fields = ("code", "severity", "message", "cause", "cure", "where")
    return {
        "format": "torchis diagnosis",
        "version": FORMAT_VERSION,
        "n": report.n,
        "verdict": report.verdict,
        **{name: _plain(values) for name, values in figures.items()},
        "findings": [{name: _plain(getattr(finding, name)) for name in fields} for finding in report.findings],
    }


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor) else value
