"""The device's kernels, run on the host, against the host's own."""

import re
from importlib import resources

import pytest
import torch

import torchcdm as cdm
from tests.compiler.catalogue import FAMILIES, SIZE, as_field
from tests.compiler.conftest import Compiled
from tests.devices.networks import convolutional, gru, mlp
from torchcdm.compiler.ops import linalg
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.compiled import cuda
from torchcdm.fields import bind
from torchcdm.methods import Solver

LORENZ = cdm.systems.Lorenz()
F64 = torch.float64
INTERVALS = [(0.0, 1.0), (1.0, 2.0), (3.0, 1.0)]


@torch.no_grad()
def follow(field, x0, k, tick=None, engine="fused", **options):
    """The status, and all the numbers that an engine gives."""
    system, x = bind(field, x0)
    frame = torch.linalg.qr(torch.arange(system.n * k, dtype=x.dtype).square().sin().view(-1, k)).Q
    state = Tangent.start(x, frame, torch.eye(k, dtype=x.dtype))
    stepper = select_engine(system, Task(), Solver(engine=engine, **options), state, 0, 4)
    path, growth = stepper.follow(state, INTERVALS, tick, keep=True)
    return path.status, path.x, path.frame, path.coefficients, growth.packed


def assert_close(found, expected, tolerance):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def network_with_a_blow_up():
    """The second member leaves for infinity."""
    network, x = mlp(F64)
    x[1, 0] = 12
    return lambda x: network(x) + (x - 8).relu() ** 2, x


@pytest.mark.parametrize(("options", "tolerance"), [({"dt": 0.1}, 1e-11), ({"rtol": 1e-6}, 1e-5)])
def test_a_warp_matches_the_host_in_both_orders_of_its_threads(options, tolerance, emulator):
    field, x = network_with_a_blow_up()
    expected = follow(field, x, 3, **options)
    assert expected[0][-1].tolist() == [cdm.Status.OK, cdm.Status.DIVERGED, cdm.Status.OK]
    with emulator.serving():
        forwards = follow(field, x, 3, **options)
        emulator.backwards = True
        backwards = follow(field, x, 3, **options)
    assert "#define WARP 1" in emulator.sources[0]
    assert_close(forwards, expected, tolerance)
    assert_close(backwards, forwards, 0)


@pytest.mark.parametrize(
    ("network", "k", "options", "in_shared_memory"),
    [(gru, 4, {}, 1), (gru, 32, {}, 0), (convolutional, 2, {"dt": 0.5}, 1)],
)
def test_other_networks_in_either_memory(
    network, k, options, in_shared_memory, emulator, monkeypatch
):
    monkeypatch.setattr(cuda, "_MOST_BLOCKS", 2)
    field, x = network(F64)
    expected = follow(field, x, k, engine="torchdiffeq", **options)
    with emulator.serving():
        for emulator.backwards in (False, True):
            assert_close(follow(field, x, k, **options), expected, 1e-9)
    assert f"#define IN_SHARED_MEMORY {in_shared_memory}" in emulator.sources[0]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("FOLLOWED_BY(__syncwarp())", ""),
        ("SPREAD(i, GROWTH) job->growth[m", "LOOP(i, GROWTH) job->growth[m"),
    ],
)
def test_the_emulator_catches_a_missing_barrier(right, wrong, emulator):
    """Without the barrier after each write, or with one sum that all the threads add to."""
    emulator.edit = lambda source: source.replace(right, wrong)
    with emulator.serving(), pytest.raises(ValueError, match=r"does not match|cuLaunchKernel"):
        for emulator.backwards in (False, True):
            follow(*mlp(F64), 3, dt=0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")  # torch's, of sparse tensors.
def test_every_family_of_operations_on_a_warp(emulator):
    """Every third use of each, as one field, since a build takes longer than a comparison."""
    makers = [maker for family in FAMILIES.values() for maker in list(family.values())[::3]]
    fields = [as_field(maker, F64) for maker in makers]

    def together(x):
        return torch.cat([field(part) for field, part in zip(fields, x.split(SIZE), strict=True)])

    x = torch.randn(1, SIZE * len(fields), dtype=F64).clamp(-2, 2)
    v = torch.randn(*x.shape, 2, dtype=F64)
    with emulator.serving():
        kernel = Compiled(cdm.Field(together, batched=False), x)
        for emulator.backwards in (False, True):
            assert_close(kernel.fused(x, v), kernel.eager(x, v), 1e-10)


@pytest.mark.parametrize("name", ["linalg.h", "indexing.h"])
def test_routines_hold_no_barrier_since_each_thread_runs_its_own(name):
    text = resources.files(linalg.__package__).joinpath(name).read_text("utf-8")
    assert not re.search(r"\b(EACH|SPREAD|ONCE|ARRAY|REDUCE|SUM_OVER|MAX_OVER)\b", text)


def public_jobs(field, x):
    """Between them, they reach every part of the time loop."""
    times, frame = [0, 0.1, 0.2], x[:2].T
    yield lambda e: cdm.FrameEvolution(field, "rotation", dt=0.02, engine=e)(x, times, frame).frame
    yield lambda e: cdm.FrameEvolution(field, "volume", rtol=1e-11, engine=e)(x, times, frame).frame


@pytest.mark.parametrize("is_warp", [False, True])
@torch.no_grad()
def test_the_evolutions_match_torchdiffeq(is_warp, emulator):
    field, x = mlp(F64, width=12) if is_warp else (LORENZ, torch.randn(3, 3, dtype=F64))
    with emulator.serving():
        for job in public_jobs(field, x):
            for emulator.backwards in (False, True):
                assert_close(job("fused"), job("torchdiffeq"), 1e-9)


@pytest.mark.parametrize("options", [{"dt": 0.05}, {"rtol": 1e-9}])
def test_a_warp_samples_orbits_and_finds_crossings_across_pauses(options, emulator, monkeypatch):
    network, x = mlp(F64, width=12)

    def field(x):
        return 4 * (x.roll(1, -1) - x.roll(2, -1)) + network(x) / 4

    def results(engine):
        path = cdm.trajectory(field, x, torch.linspace(0, 2, 7), engine=engine, **options)
        section = cdm.poincare_section(
            field, x, 2, lambda x: x[..., 0] - x[..., 1], engine=engine, **options
        )
        return path.x, section.t, section.x, section.member

    expected = results("torchdiffeq")
    assert len(expected[1]) >= len(x)
    monkeypatch.setattr(cuda, "_LAUNCH_SECONDS", 3e-9)
    with emulator.serving():
        for emulator.backwards in (False, True):
            assert_close(results("fused"), expected, 1e-7)


def test_a_warp_passes_resets_and_slides(emulator):
    network, x = mlp(F64, width=12)
    x = x[:2].abs().clamp(max=0.9)
    first = torch.eye(x.shape[1], dtype=F64)[0]

    def flow(x):
        return 2 + network(x) / 4 - 3 * first * (x - 0.5).sign()

    neurons = cdm.Hybrid(flow, lambda x: 1 - x, lambda x, fired: torch.where(fired, 0, x + 0.05))

    def results(engine):
        path = cdm.FrameEvolution(neurons, "linear", dt=0.125, engine=engine)(x, [0, 0.75])
        return path.x, path.frame

    with torch.no_grad():
        expected = results("torchdiffeq")
        with emulator.serving():
            for emulator.backwards in (False, True):
                assert_close(results("fused"), expected, 1e-7)


def test_threads_have_their_own_parameters_and_inputs(emulator):
    x, rho = torch.randn(131, 3, dtype=F64), torch.linspace(10, 30, 131)
    driven = cdm.Map(lambda u, h: (h.roll(1, -1) + u).tanh() + h / 2, torch.randn(11, 131, 3))
    with emulator.serving():
        for field, duration, options in (
            (LORENZ, 0.3, {"dt": 0.01, "params": {"rho": rho}}),
            (driven, 10, {"k": 2}),
        ):
            fused, eager = (
                cdm.lyapunov_spectrum(field, x, duration, engine=engine, **options).exponents
                for engine in ("fused", "torchdiffeq")
            )
            assert_close(fused, eager, 1e-9)
    assert "#define WARP 0" in emulator.sources[0]


@pytest.mark.parametrize("is_warp", [False, True])
@pytest.mark.parametrize("options", [{"dt": 0.05}, {"rtol": 1e-4}])
def test_launches_end_at_their_deadline_and_leave_no_mark(is_warp, options, emulator, monkeypatch):
    field, x = network_with_a_blow_up() if is_warp else (LORENZ, torch.randn(5, 3, dtype=F64))
    fractions = []
    with emulator.serving():
        whole = follow(field, x, 2, **options)
        monkeypatch.setattr(cuda, "_LAUNCH_SECONDS", 3e-9)  # Three readings of the emulated clock.
        in_parts = follow(field, x, 2, fractions.append, **options)
    assert_close(in_parts, whole, 0)
    assert len(fractions) >= 5 and fractions[0] < 0.3 and 0.7 < fractions[-1] <= 1


def test_an_interrupt_is_heard_between_launches(emulator, monkeypatch):
    def interrupt(fraction):
        heard.append(emulator.launches)
        raise KeyboardInterrupt

    heard = []
    monkeypatch.setattr(cuda, "_LAUNCH_SECONDS", 3e-9)
    with emulator.serving(), pytest.raises(KeyboardInterrupt):
        follow(LORENZ, torch.ones(3, dtype=F64), 2, interrupt, dt=0.001)
    assert heard == [emulator.launches]


def test_a_kernel_that_steps_wrongly_falls_back_with_a_warning(emulator):
    emulator.edit = lambda source: source.replace("S(0.125)", "S(0.1249)")
    with emulator.serving(), pytest.warns(RuntimeWarning, match="does not match"):
        found = cdm.lyapunov_spectrum(LORENZ, [1.0, 1, 20], 8, dt=0.01)
    assert found.engine == "torchdiffeq"


def test_a_driver_failure_falls_back_with_a_warning(emulator):
    emulator.cuModuleLoadData = lambda _: (218, None)
    with emulator.serving(), pytest.warns(RuntimeWarning, match="218"):
        assert cdm.lyapunov_spectrum(LORENZ, [1.0, 1, 20], 8, dt=0.01).engine == "torchdiffeq"


def test_a_warp_takes_the_hosts_implicit_steps(emulator):
    """With fast modes, so that rows are exchanged and columns are released."""
    rates = torch.tensor([-1.0, -1e5, -1e6], dtype=F64)

    def field(x):
        return rates * (x + 2 * x.roll(1, -1) * (rates < -1)) + x.roll(-1, -1).sin() * 0.1

    def exponents():
        with pytest.warns(cdm.NumericalWarning, match="too fast"):
            x0 = torch.ones(3, dtype=F64)
            return cdm.lyapunov_spectrum(field, x0, 2, method="stiff", engine="fused").exponents

    expected = exponents()
    with emulator.serving():
        for emulator.backwards in (False, True):
            assert_close(exponents(), expected, 1e-7)
    assert "#define WARP 1" in emulator.sources[0]
