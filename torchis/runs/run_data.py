"""A run's data: read, preprocessed, divided, and recognised again by its digest."""

import logging
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..data.cells import Reading, Table
from ..data.examples import Examples
from ..data.splits import Splits, hold_out, read_parts
from ..models.ladder_levels import image_grid
from ..runtime.processes import process_rank
from ..runtime.progress import progress_bar
from ..runtime.seeds import seeded
from .building import data_source, is_ladder
from .config import Config, DatasetConfig
from .deciding import as_table, decide
from .folder import RunFolder
from .options import Options, make_config
from .preprocessing import Preprocessing

_DRAWS_FOR_A_TABLE = 10  # its proposal is close, and 50 draws took twice as long to impute no better
_EXAMPLES_SCORED = 1000
_COSTLY_EXAMPLES_SCORED = 100  # a convolutional ladder takes a CPU some seconds for each


@dataclass(frozen=True)
class RunData:
    """The splits as the model takes them.

    Attributes:
        digest: A checksum of every value that the training split is drawn from, then a colon, and one of the rest.
    """

    splits: Splits
    preprocessing: Preprocessing
    digest: str

    def matches(self, digest: str, *, held_out_too: bool) -> bool:
        """Whether this is the data that a config's digest describes."""
        if _is_of_version_1(digest):
            return digest == _digest_of_version_1(self.splits.train)
        return digest == self.digest if held_out_too else digest.partition(":")[0] == self.digest.partition(":")[0]


def training_data(config: Config, run: RunFolder | None = None) -> RunData:
    """The config's data, under the preprocessing of ``run`` if it is given. This fills in what the data decides."""
    chosen = None if run is None else stored_preprocessing(run)
    version_1 = run is not None and (chosen is None or chosen.version_1)
    parts = _read(config, replace(reading_for(config.dataset, chosen), version_1=version_1))
    with seeded(config.dataset.seed):
        chosen = chosen or decide(parts, config, version_1=version_1)
    adopt(config, chosen)
    return _divide(parts, chosen, config.dataset, None, None if chosen.value_range == "unit" else chosen.divisor)


def data_to_evaluate(config: Config, run: RunFolder, flags: Options) -> RunData:
    """The run's own splits, even if the data has moved. Other data with no test set of its own is all test set."""
    digest, changed = run.stored()[1], {key for key in flags if key.partition(".")[0] in ("data", "dataset")}
    if not changed:
        if not (data := training_data(config, run)).matches(digest, held_out_too=False):
            raise ValueError(
                f"{config.data} has changed since training, so its test examples may have been trained on. "
                "To score all of it regardless, name it with --data."
            )
        return data
    chosen = stored_preprocessing(run)
    if "data" in changed and (chosen is None or chosen.version_1):
        with suppress(ValueError):
            if (data := training_data(config, run)).matches(digest, held_out_too=False):
                return data
    chosen = chosen or preprocessing_of(run, config)
    adopt(config, chosen)
    reading = reading_for(config.dataset, None if "dataset.columns" in flags else chosen)
    parts = _read(config, replace(reading, version_1=chosen.version_1 and "data" not in changed))
    overruled = (flags.get("dataset.columns"), flags.get("dataset.divisor"))
    if "data" not in changed:
        return _divide(parts, chosen, config.dataset, *overruled)
    with suppress(ValueError):  # it may be too small for the run's division
        if (data := _divide(parts, chosen, config.dataset, *overruled)).matches(digest, held_out_too=False):
            return data
    return _divide(parts, chosen, replace(config.dataset, test="all", validation=0), *overruled)


def preprocessing_of(run: RunFolder, config: Config) -> Preprocessing:
    """What ``run`` stored. A config of version 1 came with nothing, so it is worked out from the training data."""
    if (chosen := stored_preprocessing(run)) is not None:
        return chosen
    original = make_config(run.stored()[0], {"import_from": config.import_from})
    try:
        return training_data(original, run).preprocessing
    except (OSError, ValueError) as error:
        if not original.dataset.shape:
            raise
        logging.getLogger("torchis").warning(
            "%s stored no preprocessing, and its training data cannot be read (%s). "
            "Columns are taken by position, and bytes above 1 for pixels.",
            run.path,
            str(error).partition(". ")[0],
        )
    divisor = original.dataset.divisor or (1 if original.model.likelihood in ("poisson", "categorical") else None)
    return Preprocessing(original.dataset.shape, float(divisor or 1), "" if divisor else "unit", version_1=True)


def reading_for(options: DatasetConfig, chosen: Preprocessing | None) -> Reading:
    """How to open a file, for a run that may already know the names of its columns."""
    return Reading(options.decimal, options.header, options.key, chosen.header_names if chosen else ())


def adopt(config: Config, chosen: Preprocessing) -> None:
    """Fill in the options that the data decided, so that the model can be built without it."""
    if config.dataset.shape not in (None, chosen.shape):
        raise ValueError(f"the run has dataset.shape = {chosen.shape}, not {config.dataset.shape}.")
    config.dataset.shape = list(chosen.shape)
    if chosen.mixed and config.model.likelihood is None:
        config.model.likelihood = "mixed"
    if chosen.mixed and config.objective.bound == "iwae" and config.objective.k is None:
        config.objective.k = _DRAWS_FOR_A_TABLE
    if config.evaluation.examples is None:
        costly = is_ladder(config) and image_grid(tuple(chosen.shape))
        config.evaluation.examples = _COSTLY_EXAMPLES_SCORED if costly else _EXAMPLES_SCORED


def stored_preprocessing(run: RunFolder) -> Preprocessing | None:
    """What the run stored; None if its config is of version 1."""
    return None if _is_of_version_1(run.stored()[1]) else run.read_preprocessing()


def _read(config: Config, reading: Reading) -> dict[str, Any]:
    with seeded(config.dataset.seed):
        return read_parts(data_source(config), reading)


def _divide(
    parts: dict[str, Any],
    chosen: Preprocessing,
    options: DatasetConfig,
    columns: list[str | int] | None,
    divisor: float | None,
) -> RunData:
    splits: dict[str, Examples] = {}
    with seeded(options.seed):
        for split, part in parts.items():
            if chosen.mixed and not isinstance(part, Table):
                part = as_table(part, f"the {split} data")
            if isinstance(part, Table):
                values = chosen.numbers(part, chosen.locate(part, columns))
                if not len(filled := np.flatnonzero(~np.isnan(values).all(1))):
                    raise ValueError(f"{part.source}: every cell of the modelled columns is empty.")
                splits[split] = chosen.examples(values, divisor).subset(torch.from_numpy(filled))
            else:
                splits[split] = chosen.examples(part, divisor)
    held_out = [splits[split] for split in ("validation", "test") if split in splits]
    # Which splits the data brings decides which examples are left to train on.
    digest = f"{_checksum([splits['train']], repr(sorted(splits)))}:{_checksum(held_out, '')}"
    return RunData(hold_out(splits, options.validation, options.test, options.seed), chosen, digest)


def _checksum(parts: list[Examples], label: str) -> str:
    count, checksum = sum(map(len, parts)), zlib.crc32(label.encode())
    with seeded(0), progress_bar(count, "checking", unit="example", enabled=process_rank() == 0) as bar:
        for chunk in (chunk for examples in parts for chunk in examples.chunks()):
            checksum = zlib.crc32(chunk.cpu().contiguous().numpy().data, checksum)
            bar.update(len(chunk))
    return f"{count}-{checksum:08x}"


def _is_of_version_1(digest: str) -> bool:
    return re.fullmatch(r"\d+-[0-9a-f]{8}", str(digest)) is not None


def _digest_of_version_1(examples: Examples) -> str:
    """The count, and a checksum of 64 examples."""
    count = len(examples)
    with seeded(0):
        sample = examples[torch.arange(min(count, 64)) * count // max(min(count, 64), 1)]
    return f"{count}-{zlib.crc32(sample.float().cpu().numpy().tobytes()):08x}"
