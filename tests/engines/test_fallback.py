"""What the compiler cannot take runs on torchdiffeq, and what it can take is right."""

import math

import pytest
import torch

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
RING = torch.eye(4, dtype=torch.float64).roll(1, 0)


def ikeda(u):
    z = torch.view_as_complex(u.reshape(-1, 2).contiguous())
    return torch.view_as_real(1 + 0.9 * z * (1j * (0.4 - 6 / (1 + z.abs() ** 2))).exp()).view_as(u)


def written_through_a_view(x):
    y = x.clone()
    torch.view_as_complex(y.view(-1, 2)).mul_(0.6 + 0.6j)
    return y


FUSABLE = {
    "fft": lambda x: torch.fft.irfft(0.9j * torch.fft.rfft(x.tanh())) + x / 2,
    "complex view": ikeda,
    "complex in place": written_through_a_view,
    "conjugate": lambda x: torch.complex(x, x.sin()).conj().imag,
    "polar": lambda x: torch.polar(x.abs(), x).real,
    "sparse": lambda x: torch.sparse.mm(RING.to_sparse(), x[:, None])[:, 0].tanh(),
}
UNFUSABLE = {
    "sparse state": lambda x: torch.sparse.mm(x.diag().to_sparse(), RING).sum(0).sin(),
    "bits": lambda x: x.sin() * (x.detach().view(torch.int64) < 0) + x / 2,
    "narrower bits": lambda x: x.sin() * (x.detach().view(torch.int32)[..., 1::2] < 0) + x / 2,
    "wrapping": lambda x: x / 2 + ((x > 0).to(torch.uint8) - 1) / 255,
    "half": lambda x: x / 2 + (x > 0).half() / 3,
}


@pytest.mark.parametrize("name", UNFUSABLE)
def test_what_cannot_be_compiled_falls_back_or_is_refused(name):
    def step(x, gain=1.0):
        return gain * UNFUSABLE[name](x)

    field, x = cdm.Map(step), [0.1, -0.2, 0.3, 0.4]
    with pytest.raises(ValueError, match="engine='fused' cannot run this job") as caught:
        cdm.lyapunov_spectrum(field, x, 5, engine="fused")
    assert "Error" not in str(caught.value) and "match" not in str(caught.value)
    swept = cdm.sweep(field, x, 5, {"gain": [1.0]}, k=1)
    assert swept.engine == "torchdiffeq"
    torch.testing.assert_close(
        swept.exponents[0], cdm.lyapunov_spectrum(field, x, 5, k=1).exponents
    )


@pytest.mark.parametrize("name", FUSABLE)
def test_complex_views_and_sparse_matrices_are_compiled(name):
    fused, eager = (
        cdm.lyapunov_spectrum(cdm.Map(FUSABLE[name]), [0.1, -0.2, 0.3, 0.4], 5, k=1, engine=engine)
        for engine in ("fused", "torchdiffeq")
    )
    torch.testing.assert_close(fused.exponents, eager.exponents)


def test_the_ikeda_map_contracts_areas_by_its_known_factor_on_the_default_engine():
    found = cdm.lyapunov_spectrum(cdm.Map(ikeda), [0.1, 0.1], 2000)
    assert found.exponents.sum().item() == pytest.approx(2 * math.log(0.9))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_angle_that_round_off_moves_does_not_fail_the_kernel(dtype):
    step = cdm.Map(lambda x: x + (1.1 * x + 0.3).sin())
    for size in (1e4, 1e7, 1e10, 1e15, 1e20):
        x = size * (1 + torch.rand(3, 1, dtype=dtype))
        assert cdm.lyapunov_spectrum(step, x, 1, engine="fused").status.tolist() == [0] * 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
def test_the_kernel_reads_inputs_of_any_dtype_and_order(dtype):
    gains = torch.randint(1, 9, (2, 3, 5)).to(dtype).permute(2, 1, 0)
    field = cdm.Map(lambda u, h, scale=1.0: scale * u * h, gains)
    found = cdm.sweep(field, [0.0, 0.0], 5, {"scale": [1, 2]}, chunk=4, engine="fused")
    expected = gains.double().log().mean(0).sum(1)
    expected = torch.stack([expected, expected + 2 * math.log(2)])
    torch.testing.assert_close(found.exponents.sum(-1), expected)
