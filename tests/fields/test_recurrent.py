import math

import pytest
import torch
from torch import nn

import torchcdm as cdm

ENGINES = ["torchdiffeq", "fused"]
NETWORKS = {
    "RNNCell": lambda m: nn.RNNCell(m, 4),
    "GRUCell": lambda m: nn.GRUCell(m, 4),
    "LSTMCell": lambda m: nn.LSTMCell(m, 4),
    "RNN": lambda m: nn.RNN(m, 4, 2),
    "GRU": lambda m: nn.GRU(m, 4, 2, batch_first=True),
    "LSTM": lambda m: nn.LSTM(m, 4, 2),
}


def unrolled(network, drive, flat):
    """Torch's own loop over one member's flat state. With no drive, the loop is closed."""
    pair, cell = isinstance(network, nn.LSTM | nn.LSTMCell), isinstance(network, nn.RNNCellBase)
    parts = [part if cell else part.view(2, 4) for part in flat.chunk(1 + pair)]
    for step in range(3):
        u = parts[0].flatten()[-4:] if drive is None else drive[step]
        state = tuple(parts) if pair else parts[0]
        state = network(u, state) if cell else network(u[None], state)[1]
        parts = list(state) if pair else [state]
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("driven", [True, False])
@pytest.mark.parametrize("name", NETWORKS)
def test_exponents_add_up_to_the_log_determinant_of_the_unrolled_network(name, driven, engine):
    network = NETWORKS[name](2 if driven else 4).double()
    shape = (3, 4) if "Cell" in name else (3, 2, 4)
    parts = [torch.randn(shape, dtype=torch.float64) for _ in range(1 + ("LSTM" in name))]
    inputs = torch.randn(4, 3, 2, dtype=torch.float64) if driven else None
    state = tuple(parts) if "LSTM" in name else parts[0]
    found = cdm.lyapunov_spectrum(cdm.Map(network, inputs), state, 3, engine=engine)
    for i in range(3):
        flat = torch.cat([part[i].flatten() for part in parts])
        drive = inputs[:, i] if driven else None
        m = torch.autograd.functional.jacobian(lambda y, u=drive: unrolled(network, u, y), flat)
        expected = torch.linalg.slogdet(m)[1].item() / 3
        assert found.exponents[i].sum().item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_driven_linear_network_forgets_at_its_own_rate(engine):
    network = cdm.Map(lambda u, h: 0.5 * h + u, inputs=torch.randn(110, 2))
    found = cdm.lyapunov_spectrum(network, [0.0, 0.0], 100, engine=engine)
    assert found.exponents.tolist() == pytest.approx([math.log(0.5)] * 2)


@pytest.mark.parametrize("engine", ENGINES)
def test_inputs_are_read_in_order_after_the_transient(engine):
    gains = torch.arange(1.0, 13, dtype=torch.float64)[:, None]
    network = cdm.Map(lambda u, h: u * h, inputs=gains)
    first = cdm.lyapunov_spectrum(network, [0.0], 6, transient=2, engine=engine)
    assert first.exponents.item() == pytest.approx(gains[2:8].log().mean().item())
    rest = cdm.lyapunov_spectrum(network, None, 4, resume=first)
    assert rest.exponents.item() == pytest.approx(gains[2:].log().mean().item())


def test_a_float32_lstm_agrees_with_float64():
    lstm, inputs = nn.LSTM(2, 4), torch.randn(33, 2)
    state = (torch.randn(2, 1, 4), torch.randn(2, 1, 4))
    single = cdm.lyapunov_spectrum(cdm.Map(lstm, inputs), state, 30, k=2)
    double = cdm.lyapunov_spectrum(cdm.Map(lstm, inputs), tuple(p.double() for p in state), 30, k=2)
    torch.testing.assert_close(single.exponents, double.exponents.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("field", "state", "words"),
    [
        (cdm.Map(nn.GRUCell(2, 4), torch.zeros(50, 2)), torch.zeros(4), "needs 110 inputs"),
        (cdm.Map(nn.GRUCell(2, 4), torch.zeros(110, 3)), torch.zeros(4), r"\(T, 2\)"),
        (cdm.Map(nn.GRUCell(2, 4)), torch.zeros(4), "closed loop"),
        (cdm.Map(nn.GRU(4, 4, 2)), torch.zeros(2, 5, 4), r"\(B, 2, 4\), batch first"),
        (cdm.Map(nn.LSTMCell(4, 4)), torch.zeros(4), "a pair"),
        (cdm.Map(nn.GRU(4, 4, bidirectional=True)), torch.zeros(1, 2, 4), "bidirectional"),
        (cdm.Map(nn.GRU(4, 4, 2, dropout=0.1)), torch.zeros(1, 2, 4), r"eval\(\)"),
        (nn.GRUCell(4, 4), torch.zeros(4), "wrap it in Map"),
    ],
)
def test_a_misused_network_is_refused_with_the_remedy(field, state, words):
    with pytest.raises(ValueError, match=words):
        cdm.lyapunov_spectrum(field, state, 100)


def test_a_recurrent_step_that_is_taken_for_a_flow_is_warned_of():
    class Step(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = nn.GRUCell(2, 2)

        def forward(self, h):
            return self.cell(h, h)

    with pytest.warns(RuntimeWarning, match="wrap it in Map"):
        cdm.stability_matrix(Step(), torch.zeros(2))


def test_the_trained_recurrent_network_has_its_known_exponents(models):
    folder, scope = models / "lorenz_rnn", {}
    exec((folder / "model.py").read_text(), scope)
    network = scope["LorenzRNN"]()
    network.load_state_dict(torch.load(folder / "weights.pt", "cpu", weights_only=True))
    rows = (folder / "starts.csv").read_text().split()
    x = torch.tensor([[float(v) for v in row.split(",")] for row in rows])
    found = cdm.lyapunov_spectrum(cdm.Map(network), x, 200_000, k=4)
    assert found.engine == "fused"
    expected = [0.0093, -0.0007, -0.0198, -0.0410]
    assert found.exponents.mean(0).tolist() == pytest.approx(expected, abs=8e-4)


class Forecaster(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.GRU(2, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x, h=None):
        outputs, h = self.rnn(x, h)
        return self.head(outputs), h


def closed_loop(model, feedback=lambda y: y):
    """On a state in torch's layout, (layers, B, H)."""
    return cdm.Map(lambda h: model.rnn(feedback(model.head(h[-1]))[:, None], h)[1])


def test_a_batch_in_torchs_layout_does_not_pass_for_one_system():
    with pytest.warns(cdm.NumericalWarning, match="pool 3 separate orbits"):
        cdm.stability_matrix(closed_loop(Forecaster()), torch.randn(1, 3, 4))


@pytest.mark.filterwarnings("error")
def test_rows_that_talk_to_each_other_through_a_recurrent_layer_are_one_system():
    agents = closed_loop(Forecaster(), feedback=lambda y: y.roll(1, 0))
    assert cdm.stability_matrix(agents, torch.randn(1, 3, 4)).shape == (1, 12, 12)


def test_no_advice_drops_a_hidden_state():
    with pytest.raises(cdm.FieldError, match="its memory is part of") as caught:
        cdm.lyapunov_spectrum(cdm.Map(Forecaster()), [1.0, 0.0], 10)
    assert "f(x)[0]" not in str(caught.value)
