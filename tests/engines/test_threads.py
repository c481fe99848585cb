"""However a kernel's members are shared among threads, each gets the same bits."""

import pytest
import torch

import torchcdm as cdm
from torchcdm.engines.compiled import threads


@pytest.fixture(autouse=True)
def restored_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


def exponents(thread_count):
    torch.set_num_threads(thread_count)
    starts = torch.linspace(1, 20, 3 * 200, dtype=torch.float64).view(-1, 3)
    options = {"transient": 0, "dt": 0.01, "engine": "fused"}
    return cdm.lyapunov_spectrum(cdm.systems.Lorenz(), starts, 10, **options).exponents


@pytest.mark.parametrize("lends_threads", [True, False])
def test_the_threads_do_not_change_a_result(lends_threads, monkeypatch):
    if not lends_threads:  # As in older releases of torch.
        monkeypatch.setattr(threads, "_torch_parallel_for", lambda: None)
    assert torch.equal(exponents(3), exponents(1))
