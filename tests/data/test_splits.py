import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import TensorDataset

import torchis as tis


@given(st.integers(3, 60), st.floats(0, 0.4), st.sampled_from([None, 0, 1, 0.3]), st.integers(0, 5))
def test_splits_are_disjoint_and_complete(count, test, validation, seed):
    data = tis.data.load(torch.arange(count)[:, None], test=test, validation=validation, seed=seed)
    rows = torch.cat([data.train[:], data.validation[:], data.test[:]])
    assert sorted(rows.flatten().tolist()) == list(range(count))


def test_the_test_set_does_not_depend_on_the_validation_size_or_the_global_seed():
    first = tis.data.load(torch.arange(50.0)[:, None], validation=0).test[:]
    assert first.equal(tis.data.load(torch.arange(50.0)[:, None], validation=20).test[:])


@pytest.mark.parametrize(
    ("value", "dtype", "divisor", "expected"),
    [(51, "u1", None, 0.2), (1, "u1", None, 1), (51, "u1", 1, 51), (51, ">i4", None, 51), (51, "f2", 255, 0.2)],
)
def test_only_bytes_above_one_are_taken_for_pixels(value, dtype, divisor, expected):
    assert tis.data.load(np.full((10, 1), value, dtype), divisor=divisor).train[0].item() == pytest.approx(expected)


def test_an_archive_brings_its_own_splits_and_labels_are_passed_over(tmp_path):
    np.savez(path := tmp_path / "d.npz", x_train=np.ones((9, 4)), y_train=np.ones(9), x_test=np.zeros((3, 4)))
    data = tis.data.load(path, validation=2, shape=(2, 2))
    assert data.train[:].equal(torch.ones(7, 2, 2).double())
    assert data.test[:].equal(torch.zeros(3, 2, 2).double())


def test_a_folder_of_tables(tmp_path):
    (tmp_path / "train.csv").write_text("a;b\n1,5;2\n3,5;4\n")
    (tmp_path / "Test.csv").write_text("a,b\n5.5,6\n")
    (tmp_path / "train-labels.csv").write_text("y\n1\n0\n")
    data = tis.data.load(tmp_path, validation=0)
    assert sorted(data.train[:].tolist()) == [[1.5, 2], [3.5, 4]]
    assert data.test[:].tolist() == [[5.5, 6]]
    (tmp_path / "Test.csv").write_text("b,a\n6,5.5\n")
    with pytest.raises(ValueError, match="differ in name or order"):
        tis.data.load(tmp_path)
    assert tis.data.load(tmp_path, columns=["a", "b"]).test[:].tolist() == [[5.5, 6]]


def test_no_column_is_left_out_in_silence(tmp_path, caplog):
    (tmp_path / "t.csv").write_text("name,size\nash,1\nelm,2\noak,3\n")
    assert tis.data.load(tmp_path / "t.csv").train[0].shape == (1,)
    assert "leaving out the columns ['name']" in caplog.text


def test_a_dataset_of_pairs_gives_its_inputs():
    data = tis.data.load(TensorDataset(torch.ones(20, 3), torch.zeros(20)))
    assert data.train[:].equal(torch.ones(16, 3))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("mnsit", {}, "no data at mnsit.*mnist5k"),
        (torch.ones(10), {}, r"expected \[examples, \*values\]"),
        (np.array(1.0), {}, "a single number"),
        (torch.ones(0, 3), {}, "no examples"),
        (torch.ones(10, 3), {"test": 11}, "at most 10"),
        (torch.ones(10, 3), {"test": -0.1}, "fraction below 1"),
        (torch.ones(10, 3), {"test": float("nan")}, "fraction below 1"),
        (torch.ones(10, 3), {"shape": [2, 2]}, r"shape \[3\]; expected \[2, 2\]"),
        ({"train": torch.ones(5, 3), "test": torch.ones(5, 4)}, {}, "differ in shape"),
        ({"training": torch.ones(5, 3)}, {}, "expected train"),
    ],
)
def test_bad_data_is_named(source, options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        tis.data.load(source, **options)
