"""Measure a run's log-likelihood by AIS, and its k-draw bound.

Options that are not given come from the run's config. An evaluation that was
stopped goes on where it was, and earlier results are kept beside the new ones.
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import __version__
from ..models.logistic import EIGHT_BITS
from ..runs.building import check_data, taking_gaps, trained_model
from ..runs.config import Config
from ..runs.folder import RunFolder
from ..runs.hparams import write_hparams
from ..runs.options import make_config
from ..runs.preprocessing import Preprocessing
from ..runs.run_data import RunData, data_to_evaluate
from ..runs.scores import check_evaluation, score, weights_digest
from ..runs.summary import RESULT_KEYS, summarize
from ..runtime.devices import choose_device
from ..runtime.processes import join_processes, on_main
from ..runtime.seeds import seeded
from ..training.checkpoint import Checkpoint
from ..training.feed import Feed, has_binary_outputs, output_support
from .flags import add_flags, flag_options
from .output import counted, describe, say

#: Not the options that divide the data: another division would pass training examples off as a test set.
READING_OPTIONS = [f"dataset.{name}" for name in ("divisor", "columns", "decimal", "header", "key")]


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """What a command needs to open a trained run."""
    parser.add_argument("run", type=Path, metavar="RUN", help="a folder made by 'torchis train' or 'torchis run'")
    parser.add_argument("--trust", action="store_true", help="let the run's config import the classes that it names")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the results there (default: RUN)")
    parser.add_argument("--overwrite", action="store_true", help="score afresh, as after a change to your own class")
    add_flags(parser, ["data", "device", "import_from", *READING_OPTIONS, "evaluation"])


def main(arguments: argparse.Namespace) -> None:
    run, flags = RunFolder(arguments.run), {"device": "auto"} | flag_options(arguments)
    join_processes(choose_device(make_config(flags).device))
    config = run.reopen(flags, trust=arguments.trust)
    data = data_to_evaluate(config, run, flags)
    check_evaluation(config.evaluation, data.splits)
    out = RunFolder(arguments.out) if arguments.out else run
    if on_main(lambda: out.holds_run() and not out.path.samefile(run.path)):
        raise ValueError(f"{out.path} holds another run. Choose another --out.")
    with out.locked():
        evaluate(run, out, config, data, afresh=arguments.overwrite)


def noted_model(run: RunFolder, config: Config, chosen: Preprocessing | None) -> tuple[nn.Module, Checkpoint]:
    """The run's model and its checkpoint, with a note if training has not finished."""
    model, checkpoint = trained_model(run, config, chosen)
    if checkpoint.position.epoch < (config.training.epochs or 0):
        say(f"Note: training has finished only {checkpoint.position.epoch} of {config.training.epochs} epochs.")
    return model, checkpoint


def evaluate(run: RunFolder, out: RunFolder, config: Config, data: RunData, *, afresh: bool = False) -> None:
    """Score the run, write results.json in ``out`` and print it."""
    model, checkpoint = noted_model(run, config, data.preprocessing)
    examples, position = check_evaluation(config.evaluation, data.splits), checkpoint.position
    with seeded(0):
        given = torch.cat([(~chunk.isnan()).reshape(len(chunk), -1).sum(1).cpu() for chunk in examples.chunks()])
        gaps = bool((given < examples[:1].numel()).any())
    # The density of grey pixels under a Bernoulli is no probability, so those are binarised however it was trained.
    binarize = config.training.binarize or has_binary_outputs(model)
    model, feed = taking_gaps(model) if gaps else model, Feed.of(model, binarize and not gaps)
    check_data(examples, config.evaluation.split, model, feed)
    say(f"Scoring {counted(len(examples), f'{config.evaluation.split} example')}")
    scores = score(model, examples, feed, config.evaluation, out, afresh=afresh, tell=say)
    epoch = position.best_epoch or position.epoch
    results = summarize(scores, config.evaluation, given if output_support(model) is EIGHT_BITS else None) | {
        "split": config.evaluation.split,
        "data": config.data if isinstance(config.data, str) else config.data["class_path"],
        "model": config.model.class_path or config.model.architecture,
        "objective": f"{config.objective.bound}, k={config.objective.k}",
        "training": {
            "epochs": position.epoch,
            "epoch_used": epoch,
            "steps": position.step,
            "skipped_steps": position.skipped_steps,
            "seconds": position.seconds,
            "train_bound": position.train_bound.get(epoch),
            "validation_bound": position.validation_bound.get(epoch),
            "active_units": position.active_units.get(epoch),
        },
        "weights": weights_digest(checkpoint),
        "torchis": __version__,
    }
    if out.path.resolve() != run.path.resolve():
        results["run"] = str(run.path.absolute())
    on_main(lambda: out.write_results(results))
    on_main(lambda: write_hparams(out, config, _final_figures(results), position.step))
    say("", *describe(results), "", f"Results:       {out.results}")


def _final_figures(results: dict[str, Any]) -> dict[str, Any]:
    figures = {key: results[key]["mean"] for key in (*RESULT_KEYS.values(), "bits_per_dimension") if key in results}
    return figures | {name: results["training"][name] for name in ("train_bound", "validation_bound", "active_units")}
