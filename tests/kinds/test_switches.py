"""Flows whose fields jump: saltation, and sliding by Filippov's rule."""

import math

import pytest
import torch
from torch import nn, stack

import torchcdm as cdm
from torchcdm.fields import bind
from torchcdm.fields.jumps import find_switches

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
ENGINES = ["fused", "torchdiffeq"]
F64 = torch.float64


def wells(t, u):
    return stack([u[1], -0.25 * u[1] - u[0] + u[0].sign() + 0.4 * torch.sin(0.8 * t)])


def friction(t, u, force=1.0, mu=0.2):
    return stack([u[1], -u[0] - mu * u[1].sign() + force * torch.cos(0.7 * t)])


def coasting(u):
    return stack([u[1], -u[0] - 0.2 * u[1].sign()])


def stick_slip(sign):
    def field(s):
        x, v, angle = s
        torque = 0.3 * sign(v - 0.4) - 0.3 * v + 0.3 * (v - 0.4) ** 3
        return stack([v, 0.05 * (angle.cos() - torque) + x - x**3, 2 + 0 * x])

    return field


def sprott_more(sign):
    return lambda s: stack([s[1], -s[0] - sign(s[2]) * s[1], s[1] ** 2 - (-(s[0] ** 2)).exp()])


def jacobian(field, x0, duration, **options):
    path = cdm.FrameEvolution(field, "linear", **options)(x0, [0, duration])
    return path.x[-1], path.frame[-1]


def test_two_wells_are_chaotic_from_any_start():
    report = cdm.diagnose(cdm.Field(wells, batched=False), [[0.1, 0.0], [0.0, 0.0]], 3e4)
    assert report.verdict == ["chaotic"] * 2
    assert report.spectrum.exponents[:, 0].tolist() == pytest.approx([0.039] * 2, abs=0.005)


def test_dry_friction_damps_perturbations_and_sticking_erases_one():
    report = cdm.diagnose(friction, [0.0, 0.1], 3000, params={"mu": [0, 0.2, 0.8]})
    assert report.verdict[1:] == ["entrained"] * 2
    exponents = report.spectrum.exponents
    assert exponents[:2, 0].tolist() == pytest.approx([0, -0.048], abs=1e-3)
    assert exponents[2, 1] == -math.inf
    assert report.entropy_flow[1].item() == pytest.approx(-0.096, abs=1e-3)


def test_a_block_that_sticks_is_at_rest_even_on_the_edge_of_its_zone():
    report = cdm.diagnose(coasting, [[3.0, 0.0], [3.1, 0.0], [0.1, 0.0]], 200, transient=30)
    assert report.verdict == ["fixed point"] * 3
    assert report.spectrum.exponents.tolist() == [pytest.approx([0, -math.inf], abs=1e-9)] * 3


@pytest.mark.parametrize(
    ("system", "start"),
    [
        (stick_slip, [0.85539847, -0.39125834, 0.0]),
        (sprott_more, [-1.3396906, -0.21238338, 0.32982163]),
    ],
)
def test_a_jump_is_the_limit_of_its_smoothed_forms(system, start):
    def smoothed(s, width=1.0):
        return system(lambda u: (u / width).tanh())(s)

    options = {"transient": 0, "engine": "fused"}
    sharp = cdm.lyapunov_spectrum(system(torch.sign), start, 20, **options)
    widths = {"width": [1e-2, 1e-3, 1e-5]}
    smooth = cdm.lyapunov_spectrum(smoothed, start, 20, params=widths, **options)
    gaps = (smooth.exponents - sharp.exponents).abs().amax(1)
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_sliding_on_a_moving_circle_follows_filippovs_field(engine):
    """On r = 1 + t/10 the mixture of the turning rates 2 + x and 1 is fixed by ṙ = 1/10."""

    def field(t, s):
        r = s.norm()
        inside = r < 1 + t / 10
        return torch.where(inside, 1.0, -0.5) * s / r + torch.where(inside, 2 + s[0], 1.0) * stack(
            [-s[1], s[0]]
        )

    def on_circle(t, angle):
        return 0.4 * (2 + (1 + t / 10) * angle.cos()) + 0.6

    x, frame = jacobian(field, [1.0, 0.0], 0.5, dt=0.05, engine=engine)
    angle, stretch = jacobian(on_circle, [0.0], 0.5, dt=0.005)
    tangent = 1.05 * torch.cat([-angle.sin(), angle.cos()])
    torch.testing.assert_close(x, 1.05 * torch.cat([angle.cos(), angle.sin()]), atol=1e-5, rtol=0)
    torch.testing.assert_close(frame[:, 1], tangent * stretch[0], atol=1e-5, rtol=0)
    assert frame.det().abs() < 1e-12


def test_crossing_and_sticking_keep_the_order_of_the_method():
    def run(mu, **options):
        def field(t, u):
            return friction(t, u, mu=mu)

        return torch.cat([v.flatten() for v in jacobian(field, [1.9, 0.3], 12, **options)])

    for mu in (0.2, 0.8):
        exact, coarse, fine = (run(mu, dt=dt, engine="fused") for dt in (0.002, 0.1, 0.0125))
        assert math.log((coarse - exact).norm() / (fine - exact).norm(), 8) > 3.7


# Each is a speed ẋ that depends on x alone. A neighbour then grows as the speed does.
SPEEDS = {
    "floor": lambda x: 1 + x.floor() / 2,
    "ceil and round": lambda x: x.ceil() + x.round(),
    "sawtooth": lambda x: 1 + x % 0.4 + (x * 1.5).frac(),
    "one surface in three ways": lambda x: 2 + (x > 1) / 2 - (2 - 2 * x).sign() + (x <= 1) / 4,
    "nested": lambda x: 1 + 1.0 * (torch.where(x > 0.5, x, -x) > -0.45),
    "table": lambda x: torch.tensor([1.0, 3.0, 0.5, 2.0], dtype=F64)[x.clamp(-0.5, 3.5).long()],
}


@pytest.mark.parametrize("name", SPEEDS)
def test_each_way_to_write_a_jump_is_found(name):
    speed, start = SPEEDS[name], torch.tensor([0.3], dtype=F64)
    x, frame = jacobian(speed, start, 0.8, dt=0.05, engine="torchdiffeq")
    assert frame.item() == pytest.approx((speed(x) / speed(start)).item(), rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_simultaneous_crossings_each_get_their_own_saltation(dtype):
    def field(x):
        return 1 + x.floor().abs() + (x[:, None] - x).sign().diagonal()

    start = torch.tensor([[0.5, 0.5, 0.25], [0.75, 0.5, 0.5]], dtype=dtype)
    _, frame = jacobian(field, start, 0.875, dt=0.125, engine="fused")
    expected = torch.tensor([[2, 2, 2], [3, 2, 2]], dtype=dtype).diag_embed()
    torch.testing.assert_close(frame, expected)
    _, back = jacobian(field, start + 1, -0.5, dt=0.125, engine="fused")
    torch.testing.assert_close(back, torch.eye(3, dtype=dtype).expand(2, 3, 3) / 2)


@pytest.mark.parametrize("engine", ENGINES)
def test_sliding_on_two_surfaces_at_once_stalls(engine):
    with pytest.warns(cdm.NumericalWarning, match="1 of 2 stalled.*several surfaces"):
        found = cdm.trajectory(
            lambda x: -x.sign(), [[0.1, 0.2], [0.1, 2.0]], [0, 0.5], dt=0.125, engine=engine
        )
    assert found.status.tolist() == [cdm.Status.STALLED, cdm.Status.OK]
    assert found.x[-1, 1].tolist() == pytest.approx([0, 1.5])


def test_crossings_that_pile_up_stall():
    def twisting(x):
        return stack([x[1], -2 * x[0].sign() - x[1].sign()])

    with pytest.warns(cdm.NumericalWarning, match="piled up|several surfaces"):
        assert cdm.lyapunov_spectrum(twisting, [1.0, 0.0], 100).status == cdm.Status.STALLED


def test_a_hybrid_may_have_switches_too():
    """A block slides into a wall, comes back at half its speed, and sticks."""
    block = cdm.Hybrid(
        lambda x: stack([x[1], -x[1].sign()]), lambda x: x[0], lambda x: x * x.new_tensor([1, -0.5])
    )
    x, frame = jacobian(block, [1.0, -2.0], 2, engine="fused")
    # It ends at (v²/2 − x)/4.
    assert x.tolist() == pytest.approx([0.25, 0])
    assert frame.flatten().tolist() == pytest.approx([-0.25, -0.5, 0, 0])


@pytest.mark.parametrize(
    "kink", [torch.relu, lambda u: u * (u > 0), lambda u: torch.where(u < 0, u.expm1(), u)]
)
def test_the_kinks_of_a_network_are_not_located(kink):
    first, second = nn.Linear(3, 200).double(), nn.Linear(200, 3).double()
    with torch.no_grad():
        system, x = bind(lambda x: second(kink(first(x))), [0.1, 0.2, 0.3])
        assert not find_switches(system, 0, x).sites


def test_a_penalty_has_its_gradient_until_an_orbit_meets_a_jump():
    rate = torch.tensor(0.5, dtype=F64, requires_grad=True)
    penalty = cdm.StabilityRegularizer(
        lambda x: rate * x + (x > 2), "ftle", horizon=1, dt=0.125, target=0
    )
    penalty([[0.1]]).backward()
    assert rate.grad.item() == pytest.approx(1, abs=1e-5)
    loss = penalty([[1.5]])
    assert loss.item() == pytest.approx(0.5 + math.log(2), abs=1e-5)
    with pytest.raises(cdm.FieldError, match="no gradient"):
        loss.backward()
