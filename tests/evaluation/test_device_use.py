"""How often an evaluation would wait for a GPU, and how it fits itself to one's memory."""

import gc

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchis as tis
from tests.evaluation import cases
from torchis.evaluation.chunk_sizes import rows_a_chunk

# These give the host a value, or have an output whose size depends on one. On CUDA, eigh checks for errors by itself.
READING = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"}
READING |= {"_unique2", "unique_consecutive", "repeat_interleave", "_linalg_check_errors", "_linalg_eigh"}


class Operations(TorchDispatchMode):
    waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        by_mask = name in ("index", "index_put", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.waits += name in READING or by_mask or func is torch.ops.aten.normal.Tensor_Tensor  # checks its scale
        return func(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """On a CPU these reach no operation."""

    waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.waits += func in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu)
        return func(*args, **(kwargs or {}))


def waits(model, x, **options):
    with Operations() as operations, Copies() as copies:
        tis.marginal_likelihood(model, x, seed=0, **options)
    return operations.waits + copies.waits


@pytest.mark.parametrize(("latent", "most"), [(50, 24), (3, 14)])
def test_a_default_evaluation_seldom_waits(latent, most):
    torch.manual_seed(0)
    model, x = tis.VAE.mlp(784, latent), torch.rand(10, 784).bernoulli()
    assert 0 < waits(model, x) <= most


def test_no_tensor_of_a_block_is_left_to_the_garbage_collector():
    model, x, _ = cases.unlike_modes(n=2)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        tis.marginal_likelihood(model, x, steps=2)
        gc.collect()
        assert not [item for item in gc.garbage if isinstance(item, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_longer_run_waits_no_more_often():
    model, x, _ = cases.linear_gaussian(n=2, d=2)
    assert waits(model, x, steps=2) == waits(model, x, steps=12)


def test_a_gpu_s_chunk_follows_its_free_memory(monkeypatch):
    def rows(free, dtype=torch.float32):
        monkeypatch.setattr("torchis.evaluation.chunk_sizes.free_memory", lambda _: free)
        return rows_a_chunk(tis.VAE.mlp(784).to(dtype), torch.ones(2, 784, dtype=dtype))

    assert rows(2**30) == 8 * rows(2**27) == 2 * rows(2**30, torch.float64)
    assert rows(2**30) * 784 * 4 < 2**30 / 4 and rows(0) >= 1


@pytest.mark.parametrize("method", ["ais", "iwae"])
def test_the_chunk_is_halved_until_it_fits(caplog, method):
    prior, x = cases.standard(1), torch.linspace(-1, 1, 9)[:, None]

    def decoder(z):
        if len(z) > 64:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return cases.normal(z, 3.0)

    result = tis.marginal_likelihood(tis.VAE(None, decoder, prior), x, method=method, chunk_size=256)
    error = result.log_evidence.value - cases.normal(torch.zeros_like(x), 10**0.5).log_prob(x)
    assert (error.abs() < 5 * result.log_evidence.stderr).all() and not result.report.findings
    assert caplog.text.count("ran out of memory") == 2 and "chunk_size=64" in caplog.text


def test_memory_that_no_chunk_fits_in_is_an_error():
    def decoder(z):
        if z.requires_grad:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return cases.normal(z, 1.0)

    with pytest.raises(torch.OutOfMemoryError):  # and no cause to go on without gradients
        tis.marginal_likelihood(tis.VAE(None, decoder, cases.standard(1)), torch.ones(1, 1), chunk_size=4)
