"""A call changes nothing that belongs to the caller, or to another thread."""

import collections
import copy
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchcdm as cdm
from tests.fields.idioms import mlp, starts, under_no_grad
from torchcdm.analysis.sweeps.identity import _Recorder
from torchcdm.fields.kernels.plain import plain
from torchcdm.fields.tracing import Tracer

pytestmark = pytest.mark.usefixtures("silence")


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def shared_settings():
    return (
        list(warnings.filters),
        torch.backends.mkldnn.enabled,
        torch.backends.cudnn.enabled,
        torch.backends.cuda.flash_sdp_enabled(),
        len(nn.modules.module._global_forward_pre_hooks),
        torch.utils._python_dispatch.is_in_torch_dispatch_mode(),
    )


def test_another_thread_sees_nothing_at_any_point_of_a_call():
    layer, dropout, seen, drawn = nn.Linear(2, 2), nn.Dropout(), [], []

    def bystander():
        dropout(torch.ones(2))
        drawn.append(torch.rand((), dtype=torch.float64).item())
        seen.append(shared_settings())

    def field(x):
        in_another_thread(bystander)
        return layer(x)

    before = shared_settings()
    cdm.lyapunov_spectrum(field, [1.0, 2.0], 0.1, dt=0.05)
    bystander()
    assert all(settings == before for settings in seen)
    assert len(set(drawn)) == len(drawn)


def test_another_thread_may_compile_during_a_call():
    graphs = []
    ours = torch.compile(torch.nn.Tanh(), backend=lambda *_: pytest.fail("compiled"))
    theirs = torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)

    def field(x):
        in_another_thread(lambda: theirs(torch.ones(1)))
        return ours(x)

    with warnings.catch_warnings(action="ignore"):
        cdm.stability_matrix(field, [1.0])
    assert len(graphs) == 1


def test_neither_the_import_nor_a_call_leaves_a_warning_filter():
    code = """
import multiprocessing, warnings, torch
before = list(warnings.filters)
import torchcdm as cdm
cdm.diagnose(cdm.systems.Hamiltonian(lambda q, p: q**2 + p**2), [1, 0], 0.2, dt=0.05)
cdm.plots
assert multiprocessing.get_start_method(allow_none=True) is None
assert warnings.filters == before, [f for f in warnings.filters if f not in before]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "random",
    [
        lambda x: x + torch.randn_like(x),
        lambda x: x + torch.rand(3),
        lambda x: x * torch.randint(9, (3,)),
        lambda x: x[..., torch.randperm(3)],
        lambda x: torch.distributions.Normal(x, 1).rsample(),
        lambda x: x * torch.poisson(torch.full((3,), 9.0)),
        lambda x: functional.dropout(x),
        lambda x: functional.rrelu(-x.abs(), training=True),
        lambda x: functional.gumbel_softmax(x),
        torch.jit.script(nn.Dropout()),
    ],
)
def test_a_refused_random_field_leaves_the_random_state(random):
    x = starts(4, 3)
    before = torch.get_rng_state()
    with pytest.raises(cdm.FieldError, match="random"):
        cdm.stability_matrix(random, x)
    assert torch.get_rng_state().equal(before)


def test_noise_that_is_frozen_or_switched_off_is_accepted():
    def reseeded(x):
        torch.manual_seed(7)
        return x * torch.rand(3) + torch.rand(3)

    for field in (reseeded, lambda x: x + 0 * torch.randn_like(x)):
        cdm.stability_matrix(field, starts(2, 3))


def test_a_layer_that_returns_to_training_mode_is_refused_unchanged():
    net = mlp(nn.BatchNorm1d(8)).eval()
    evolve = cdm.FrameEvolution(lambda x: net(x))
    evolve(starts(4, 3), [0.0])
    before = copy.deepcopy(net.train().state_dict())
    with pytest.raises(cdm.FieldError, match="BatchNorm1d"):
        evolve(starts(4, 3), [0.0])
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)


class Records:
    def __init__(self):
        super().__init__()
        self.counts, self.seen = collections.Counter(), set()
        self.lists = collections.defaultdict(list, calls=[])
        self.ordered = collections.OrderedDict(calls=torch.zeros(()))
        self.recent, self.stats = collections.deque(maxlen=3), types.SimpleNamespace(calls=0)

    def forward(self, x):
        self.counts["calls"] += 1
        self.seen.add(x.shape)
        self.lists["calls"].append(1)
        self.ordered["calls"] += 1
        self.recent.append(1)
        self.stats.calls += 1
        return -x

    def records(self):
        return repr((self.counts, self.seen, self.lists, self.ordered, self.recent, self.stats))


class RecordingModule(Records, nn.Module):
    pass


class RecordingObject(Records):
    __call__ = Records.forward


@pytest.mark.parametrize("build", [RecordingModule, RecordingObject])
def test_the_records_of_a_model_are_left_alone(build):
    model = build()
    before = model.records()
    for field in (model, model.forward, cdm.Map(model)):
        cdm.stability_matrix(field, [1.0])
    assert model.records() == before


def gain():
    return with_attributes.a


def with_attributes(x):
    with_attributes.calls += 1
    return gain() * x


with_attributes.a, with_attributes.calls = -1.0, 0


def test_the_attributes_of_a_function_are_varied_on_a_copy():
    def local(x):
        return local.a * x

    local.a = -1.0
    for f in (local, with_attributes):
        found = cdm.lyapunov_spectrum(f, [1.0], 0.1, params={"a": [-2, -3]}, dt=0.01)
        assert found.exponents[:, 0].tolist() == pytest.approx([-2, -3])
        assert f.a == -1
    assert with_attributes.calls == 0


def test_a_module_that_a_plain_object_holds_is_varied_on_a_copy():
    class Holder:
        def __init__(self):
            self.net = nn.Sequential(RecordingModule(), nn.Linear(1, 1, bias=False))

        def __call__(self, x):
            return self.net(x)

    holder = Holder()
    weight, records = holder.net[1].weight, holder.net[0].records()
    found = cdm.lyapunov_spectrum(holder, [1.0], 0.1, params={"net.1.weight": [2, 3]}, dt=0.01)
    assert found.exponents[:, 0].tolist() == pytest.approx([-2, -3])
    assert holder.net[1].weight is weight and holder.net[0].records() == records
    cdm.stability_matrix(holder, [1.0]).sum().backward()
    assert weight.grad.item() == -1


def test_calls_from_several_threads_agree_with_calls_in_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    net, lorenz, x = mlp(nn.LayerNorm(8), nn.Tanh()), cdm.systems.Lorenz(), starts(4, 3)
    regularizer, evolution = (
        cdm.StabilityRegularizer(net, "volume"),
        cdm.FrameEvolution(net, dt=0.1),
    )
    barrier = threading.Barrier(4)

    def work(index, wait=barrier.wait):
        wait()
        fused = cdm.lyapunov_spectrum(
            lorenz, x, 0.2, k=2, params={"rho": [20 + index]}, dt=0.01, engine="fused"
        )
        return [
            fused.exponents,
            torch.autograd.grad(regularizer(x[: index + 1]), net[0].weight)[0],
            evolution(x[index:], [0, 0.2]).frame,
            cdm.stability_matrix(under_no_grad, x + index),
        ]

    before = shared_settings()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(4)))
    torch.testing.assert_close(together, [work(index, list) for index in range(4)])
    assert shared_settings() == before


def test_an_operation_that_vmap_would_loop_over_draws_no_warning():
    cell = nn.GRUCell(3, 3).double()
    for f in (
        lambda x: cell(x, x) / x.norm(),
        lambda x: x.unfold(-1, 2, 1).sum(-1)[..., [0, 1, 1]],
    ):
        x = starts(4, 3)
        expected = torch.autograd.functional.jacobian(f, x[1])
        torch.testing.assert_close(cdm.stability_matrix(f, x)[1], expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.LSTM(4, 3, 2, batch_first=True),
        lambda: nn.LSTM(4, 3, bias=False, proj_size=2, bidirectional=True),
        lambda: nn.GRU(4, 3, 2, bidirectional=True, batch_first=True),
        lambda: nn.RNN(4, 3, batch_first=True),
        lambda: nn.LSTM(4, 3, 2, batch_first=True, bidirectional=True),
        lambda: nn.RNN(4, 3, nonlinearity="relu"),
        lambda: lambda x: [functional.scaled_dot_product_attention(x, x, x, torch.eye(3) > 0)],
        lambda: (lambda f: lambda x: f(x, x, x, need_weights=False))(nn.MultiheadAttention(4, 2)),
    ],
)
def test_plain_layers_do_what_torch_does_without_its_fused_kernels(build, monkeypatch):
    layer, x = build(), torch.randn(2, 3, 4, requires_grad=True)
    with _Recorder([x]) as ours, plain(x.dtype):
        found = layer(x)
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    with _Recorder([x]) as theirs, sdpa_kernel(SDPBackend.MATH):
        expected = layer(x)
    assert ours.lines == theirs.lines
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


class LargestTensor(Tracer):
    def __init__(self, inputs):
        super().__init__([inputs])
        self.size = 0

    def record(self, func, args, kwargs):
        result = func(*args, **kwargs)
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("shape", [(200_000, 2), (100_000, 3, 2)])
def test_the_inputs_of_a_map_are_never_copied(shape, tmp_path):
    def step(u, h, gain=0.5):
        return (gain * h + u).tanh()

    inputs, h = torch.randn(shape), starts(3, 2)
    with LargestTensor(inputs) as largest:
        field = cdm.Map(step, inputs)
        cdm.lyapunov_spectrum(field, h, 4)
        cdm.sweep(field, h, 4, {"gain": [0.1, 0.2]}, out=tmp_path, engine="torchdiffeq")
    assert largest.size < inputs.numel() / 4
