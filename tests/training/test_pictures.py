import pytest
import torch

from torchis.training.pictures import as_images, tile


def test_tile_lays_images_out_by_rows_with_lines_between():
    images = torch.rand(5, 3, 2, 4)
    grid = tile(images, columns=3)
    assert grid.shape == (3, 2 * 3 + 1, 3 * 5 + 1)
    assert grid[:, 1:3, 11:15].equal(images[2]) and grid[:, 4:6, 6:10].equal(images[4])
    assert tile(images.movedim(1, -1), columns=3).equal(grid)


def test_counts_are_stretched_to_the_range_of_a_picture():
    assert tile(torch.tensor([[[0, 50], [100, 100]]]))[0, 1:3, 1:3].tolist() == [[0, 0.5], [1, 1]]


@pytest.mark.parametrize(("size", "binary", "expected"), [(784, True, True), (784, False, False), (20, True, False)])
def test_a_flat_example_is_an_image_only_if_it_is_a_square_of_bits(size, binary, expected):
    assert (as_images(torch.zeros(2, size), binary=binary) is not None) == expected
