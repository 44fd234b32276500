import weakref

import torch
from hypothesis import given
from hypothesis import strategies as st

from torchis.core.shapes import fill_from_chunks


@given(length=st.integers(0, 20), size=st.integers(1, 25), widened=st.integers(0, 3), graph=st.booleans())
def test_filling_from_chunks_equals_cat(length, size, widened, graph):
    chunks = torch.randn(length, 2, requires_grad=graph).split(size)
    chunks = [chunk.double() / 3 if number == widened else chunk for number, chunk in enumerate(chunks)]
    filled = fill_from_chunks(iter(chunks), length)
    torch.testing.assert_close(filled, torch.cat(chunks), rtol=0, atol=0)
    assert filled.requires_grad == graph


def test_chunks_are_dropped_as_they_come():
    alive = weakref.WeakValueDictionary()

    def chunk(number):
        assert len(alive) <= 2
        alive[number] = made = torch.full([3], number)
        return made

    assert fill_from_chunks(map(chunk, range(10)), 30)[-1] == 9
