import math
import warnings

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchis as tis


def read(folder):
    events = EventAccumulator(str(folder)).Reload()
    return events, {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}


def test_tags_hold_the_summaries(tmp_path):
    log = -0.5 * ((torch.arange(1000) + 0.5) / 1000).log()
    with tis.TensorBoardLogger(tmp_path) as logger:
        logger.log("w", log.requires_grad_(), 7)
    events, scalars = read(tmp_path)
    w = tis.Weights(log.detach())
    expected = {name: getattr(w, name).item() for name in ["ess", "max_weight", "cv", "entropy", "log_mean"]}
    expected |= {"ess_fraction": w.ess.item() / 1000, "pareto_k": 0.497086, "non_finite": 0, "invalid": 0}
    assert scalars == pytest.approx({f"w/{name}": value for name, value in expected.items()}, rel=1e-5)
    [histogram] = events.Histograms("w/log_weights")
    assert (histogram.step, sum(histogram.histogram_value.bucket)) == (7, 1000)


def test_a_batch_is_averaged_and_bad_values_are_counted(tmp_path):
    with tis.TensorBoardLogger(tmp_path) as logger:
        logger.log("w", [[0, 0], [0, math.nan], [0, math.inf], [0, -math.inf]], 0)
    _, scalars = read(tmp_path)
    assert [scalars[f"w/{name}"] for name in ["ess", "ess_min", "non_finite", "invalid"]] == [2.5, 1, 3, 2]


@pytest.mark.parametrize("values", [[5.0] * 30, [0.0, -3e38, 3e38], np.array([0.0, -1e308]), 1.0])
def test_extreme_values_reach_the_histogram(tmp_path, values):
    with tis.TensorBoardLogger(tmp_path) as logger:
        logger.log("w", values, 0)
    assert sum(read(tmp_path)[0].Histograms("w/log_weights")[0].histogram_value.bucket) == np.size(values)


def test_nothing_raises_and_each_failure_is_told_once(tmp_path, caplog):
    junk = [None, "text", [], [[1], [1, 2]], torch.empty(3, 0), torch.tensor([1j]), [math.nan], object()]
    with tis.TensorBoardLogger(tmp_path) as logger, warnings.catch_warnings():
        warnings.simplefilter("error")
        for value in junk:
            for method in (logger.log, logger.scalar, logger.image):
                method("junk", value, 0)
                method(value, torch.zeros(2, 2), value)
        logger.scalar("after", torch.tensor([1.0, 2.0], requires_grad=True), 1)
        logger.image("picture", torch.rand(4, 4), 1)
    events, scalars = read(tmp_path)
    assert scalars["after"] == 1.5 and "picture" in events.Tags()["images"]
    assert caplog.text.count("could not log 'junk' ") == 1


def test_a_borrowed_writer_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        with tis.TensorBoardLogger(writer) as logger:
            logger.log("w", [0.0, 0.0], 0)
        assert writer.file_writer is not None
    assert read(tmp_path)[1]["w/ess"] == 2
