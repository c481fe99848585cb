import math
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import torchcdm as cdm
from torchcdm.engines import Tangent, Task
from torchcdm.engines.fused import FusedEngine, build
from torchcdm.fields import bind
from torchcdm.methods import Solver

LORENZ, START = cdm.systems.Lorenz(), [1.0, 1.0, 20.0]
EXTREMES = [0, -0.0, 1, -1, 1e-310, 1e-30, 19, -45, 709.7, -744, 1e5, 1e300, torch.inf, -torch.inf]


def engine_for(field, x, k=1):
    system, x = bind(field, x)
    state = Tangent.start(x, torch.eye(system.n, k, dtype=x.dtype))
    return FusedEngine(system, Task(), Solver(dt=0.1), state, 0, 1)


@torch.no_grad()
def derivatives(engine, x, v):
    """f and Av from the kernel, and from the eager field, at any x."""
    found, _ = engine._call(Tangent.start(x, v), engine._members, [(0.0, 0.0)])
    stability = engine.system.stability(0.0, x)
    return (found.x, found.frame), (stability.value, stability.apply(v))


def assert_kernel_matches(field, x, tolerance=1e-12, k=2):
    with torch.no_grad():
        engine = engine_for(field, x.nan_to_num(1, 1, 1).clamp(-2, 2), k)
    found, expected = derivatives(engine, x, torch.randn(*x.shape, k, dtype=x.dtype))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("copies", [1, 24])
def test_the_vectorised_functions_are_as_good_as_libm(dtype, copies):
    functions = [torch.exp, torch.expm1, torch.log, torch.log1p, torch.tanh, torch.sin, torch.cos]

    def field(x):
        return torch.cat([f(part) for f, part in zip(functions, x.chunk(7, -1), strict=True)], -1)

    spread = torch.randn(4000, dtype=torch.float64) * 10 ** torch.linspace(-8, 3, 4000)
    values = torch.cat([spread, spread.new_tensor([*EXTREMES, torch.nan])]).to(dtype)
    x = values[:, None].repeat(1, 7 * copies)
    with torch.no_grad():
        engine = engine_for(field, torch.ones(7 * copies, dtype=dtype))
    (found, _), _ = derivatives(engine, x, torch.ones_like(x)[..., None])
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    expected = field(x.double()).to(dtype)
    torch.testing.assert_close(found, expected, rtol=4 * eps, atol=tiny, equal_nan=True)

    angles = torch.logspace(3, math.log10(torch.finfo(dtype).max) - 1, 4000, dtype=dtype)
    x = angles[torch.randint(len(angles), x.shape)] * torch.randn_like(x).sign()
    x[::2] = 2 ** (45 * torch.rand_like(x[::2]))
    (found, _), _ = derivatives(engine, x, torch.ones_like(x)[..., None])
    sines = slice(5 * copies, None)
    expected = field(x.double()).to(dtype)
    torch.testing.assert_close(found[:, sines], expected[:, sines], rtol=0, atol=2 * eps)


ACTIVATIONS = [
    *(functional.relu, functional.relu6, functional.leaky_relu, functional.elu, functional.selu),
    *(functional.celu, functional.gelu, functional.silu, functional.mish, functional.softplus),
    *(functional.softsign, functional.hardtanh, functional.hardswish, functional.hardsigmoid),
    *(functional.logsigmoid, functional.tanhshrink, functional.softshrink, torch.sigmoid),
    *(torch.tan, torch.atan, torch.sinh, torch.cosh, torch.asinh, torch.erf, torch.exp2),
    *(torch.abs, torch.sign, torch.floor, torch.round, torch.frac, torch.square, torch.sinc),
    lambda x: functional.gelu(x, approximate="tanh"),
    lambda x: functional.prelu(x[None], x.new_tensor([0.2]))[0],
    lambda x: x.abs() ** 1.5 + x.abs() ** 0.3 + 2**x + x**-2 + x.abs().log10(),
    lambda x: x % 0.7 + x.fmod(0.3) + x.clamp(-0.5, 0.2) + torch.div(x, 0.4, rounding_mode="floor"),
    lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1), x, x * x) + (x > 0.3).double() * x,
]
ACTIVATIONS.append(lambda x: x.index_put((x < 0,), x.new_tensor(0.5)))
INDEX = torch.tensor([3, 0, 0, 5, 1, 3])
MIXERS = [
    lambda x: x.softmax(0) + x.log_softmax(0) + x.logsumexp(0),
    lambda x: x * x.sum() + x.mean() * x.amax() + x.min() + x.norm() + x.var() + x.std(),
    lambda x: x.cumsum(0) + x.view(2, 3).mean(0).repeat(2) + x.view(2, 3).T.flatten(),
    lambda x: x[INDEX] * x.gather(0, INDEX.flip(0)) + x.index_select(0, INDEX),
    lambda x: torch.zeros_like(x).index_add(0, INDEX, x * x) + x.scatter_add(0, INDEX, x),
    lambda x: functional.pad(x[1:-1], (1, 1), value=2.0) * x.diff(append=x[:1]),
    lambda x: (x[:, None] - x).sin().sum(1) + x.outer(x).tril().diagonal(-1).sum(),
    lambda x: torch.linalg.cross(x[:3], x[3:]).tile(2) + x.dot(x.flip(0)),
    lambda x: (x.view(2, 3) @ x.view(3, 2) @ x.view(2, 3)).flatten(),
    lambda x: torch.einsum("i,j,j->i", x, x, x) + torch.atan2(x, x.roll(2)) + x.maximum(x.roll(1)),
    lambda x: functional.layer_norm(x, (6,)) + functional.normalize(x, dim=0) + x.lerp(x**2, 0.3),
    lambda x: x * x.prod() + x.view(2, 3).max(1).values.sum() + x.abs().norm(p=1),
]


@pytest.mark.parametrize("functions", [ACTIVATIONS[:18], ACTIVATIONS[18:], MIXERS[:6], MIXERS[6:]])
def test_the_usual_operations_are_fused(functions):
    def field(x):
        return torch.cat([f(part) for f, part in zip(functions, x.view(-1, 6), strict=True)])

    x = 2 * torch.randn(5, 6 * len(functions), dtype=torch.float64)
    assert_kernel_matches(cdm.Field(field, batched=False), x, 1e-7)  # Torch has ⅙ in float32.


UNARY = [torch.tanh, torch.sin, torch.exp, torch.log, torch.sqrt, torch.relu, torch.neg, torch.abs]
UNARY += [lambda x: x.roll(1), lambda x: x.flip(0), lambda x: x - x.mean(), lambda x: x**3]
UNARY += [lambda x: torch.cat([x[1:], x[:1] * 0.5]), lambda x: x * x[0], lambda x: 1 / x]
BINARY = [torch.add, torch.sub, torch.mul, torch.div, lambda a, b: torch.where(a > b, a, b * b)]
FIELDS = st.recursive(
    st.sampled_from(UNARY),
    lambda parts: st.one_of(
        st.builds(lambda f, g: lambda x: f(g(x)), parts, parts),
        st.builds(lambda op, f, g: lambda x: op(f(x), g(x)), st.sampled_from(BINARY), parts, parts),
    ),
    max_leaves=8,
)


@settings(max_examples=15)
@given(FIELDS, FIELDS, st.sampled_from([2, 5, 70]), st.sampled_from([torch.nan, torch.inf, 0.0]))
def test_random_fields_agree_with_eager_torch_even_where_not_finite(first, second, n, special):
    x = torch.randn(9, n, dtype=torch.float64, generator=torch.Generator().manual_seed(n))
    x[-1, 0], x[:4] = special, x[:4].abs()
    field = cdm.Field(lambda y: first(y) + y.sin() * second(y), batched=False)
    assert_kernel_matches(field, x, 1e-8)


@pytest.mark.parametrize(
    ("compiler", "capability"),
    [("gcc", None), ("clang", None), ("gcc -mno-avx", 16), ("clang -mno-avx", 16), ("gcc", 64)],
)
def test_every_compiler_and_vector_width_is_right(compiler, capability, monkeypatch):
    if not shutil.which(compiler.split()[0]) or (capability == 16 and os.uname()[4] != "x86_64"):
        pytest.skip("not on this machine")
    monkeypatch.setenv("CC", compiler)
    if capability:
        name = {16: "DEFAULT", 64: "AVX512"}[capability]
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: name)
    net = nn.Sequential(nn.Linear(7, 37), nn.Tanh(), nn.Linear(37, 7)).double()
    for field, n, options in ((net, 7, {"dt": 0.05}), (cdm.systems.Duffing(), 2, {"rtol": 1e-10})):
        x = torch.randn(9, n, dtype=torch.float64)
        fused, eager = (
            cdm.lyapunov_spectrum(field, x, 0.5, engine=engine, **options).exponents
            for engine in ("fused", "torchdiffeq")
        )
        torch.testing.assert_close(fused, eager, rtol=0, atol=1e-9)


def test_the_source_depends_on_neither_the_width_nor_the_weights():
    def lines(n, width):
        net = nn.Sequential(nn.Linear(n, width), nn.Tanh(), nn.Linear(width, n))
        with torch.no_grad():
            engine = engine_for(lambda x: net(x) * x.roll(1, -1), torch.ones(n))
        return engine.blueprint.source.lines

    assert lines(20, 32) == lines(20, 32)
    assert len(lines(20, 32)) == len(lines(500, 1000))


def test_a_changed_weight_attribute_or_closure_is_never_stale():
    class Switch(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.gain, self.flip = nn.Parameter(torch.ones(1)), 1.0, False

        def forward(self, x):
            return (-1 if self.flip else 1) * self.weight * self.gain * closed[0] * x

    closed, field = [1.0], Switch()

    def exponent():
        return cdm.lyapunov_spectrum(field, [0.0], 0.1, engine="fused").exponents.item()

    assert exponent() == pytest.approx(1)
    field.weight.data *= 2
    assert exponent() == pytest.approx(2)
    field.gain, field.flip, closed[0] = 3.0, True, 0.5
    assert exponent() == pytest.approx(-3)


@pytest.mark.parametrize(
    ("field", "words", "expected"),
    [
        (lambda t, x: -x if t < 50 else -2 * x, "branches", -1.5),
        (lambda t, x: -x if x[0] > 0 else -2 * x, "branches", -1),
        (lambda t, x: torch.tensor([-1 - t / 100]) * x, "torch.tensor", -1.5),
        (lambda t, x: -x - 0 * torch.special.i0(x), "no fused form", -1),
    ],
)
def test_a_field_that_cannot_be_fused_falls_back_or_says_why(field, words, expected):
    options = {"x0": [1.0], "duration": 100, "transient": 0, "dt": 0.125}
    with pytest.raises(ValueError, match=words):
        cdm.lyapunov_spectrum(field, engine="fused", **options)
    found = cdm.lyapunov_spectrum(field, **options)
    assert found.engine == "torchdiffeq"
    assert found.exponents.item() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_everything_works_without_a_compiler(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(ValueError, match="C compiler"):
        cdm.lyapunov_spectrum(LORENZ, START, 1, engine="fused")
    found = cdm.lyapunov_spectrum(LORENZ, START, 8, dt=0.01)
    assert found.engine == "torchdiffeq"
    assert found.exponents.sum().item() == pytest.approx(-41 / 3, abs=1e-3)


def test_auto_builds_only_for_a_job_that_repays_it():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cdm.lyapunov_spectrum(LORENZ, START, 0.1, dt=0.01).engine == "torchdiffeq"
        assert cdm.lyapunov_spectrum(LORENZ, START, 20).engine == "fused"


def test_the_cache_is_private_and_survives_damage(tmp_path, monkeypatch):
    source = "int answer(void) { return 42; }"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    monkeypatch.setattr(build, "_loaded", {})
    assert build.load_library(source).answer() == 42
    (stored,) = (tmp_path / "first" / "torchcdm").iterdir()
    assert stored.parent.stat().st_mode & 0o077 == 0

    for name, mode in (("damaged", 0o700), ("open", 0o777)):
        folder = tmp_path / name / "torchcdm"
        folder.mkdir(parents=True), folder.chmod(mode)
        (folder / stored.name).write_bytes(stored.read_bytes()[:2000])
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
        monkeypatch.setattr(build, "_loaded", {})
        assert build.load_library(source).answer() == 42
        assert ((folder / stored.name).stat().st_size == 2000) == (name == "open")


def test_ctrl_c_stops_an_endless_run():
    call = "lyapunov_spectrum(systems.Lorenz(), [1, 1, 20], 1e10, dt=0.01, progress=True)"
    code = f"from torchcdm import *; {call}"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # The bar is up.
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
