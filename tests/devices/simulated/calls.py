"""A use of every public call that computes, from a device and a dtype to some of its results."""

import torch
from torch import nn

import torchcdm as cdm

CALLS = {}
STEPS = {"dt": 0.05}


def covers(*names):
    def register(call):
        CALLS[call.__name__] = call
        call.names = names
        return call

    return register


class Setting:
    """The same networks and numbers on any device."""

    def __init__(self, device, dtype):
        torch.manual_seed(0)
        self.like = {"device": device, "dtype": dtype}
        layers = nn.Linear(3, 12), nn.Tanh(), nn.Linear(12, 3)
        self.net, self.x = nn.Sequential(*layers).to(**self.like), self.randn(4, 3)

    def randn(self, *shape):
        return torch.randn(shape).to(**self.like)

    def spiral(self, x):
        return 2 * (x.roll(1, -1) - x.roll(2, -1)) + self.net(x) - x / 4

    def gradients(self, loss):
        return loss, *torch.autograd.grad(loss, list(self.net.parameters())[:3])


@covers("lyapunov_spectrum")
def spectrum(s):
    found = cdm.lyapunov_spectrum(s.net, s.x, 1, **STEPS)
    return found.exponents, found.kaplan_yorke


@covers()
def adaptive_ftle(s):
    return cdm.ftle_field(s.net, s.x, 1)


@covers("Hybrid")
def jumps(s):
    """It passes a switch, and then a reset."""
    neuron = cdm.Hybrid(lambda v: 2 - v + (v > 0.8), lambda v: 1 - v, lambda v: v / 4)
    start = torch.tensor([0.7]).to(**s.like)
    return cdm.ftle_field(neuron, start, 0.25, dt=0.125, engine="torchdiffeq")


@covers("Map")
def recurrent_spectra(s):
    results = []
    for layer, width in (nn.GRUCell(2, 4), 1), (nn.LSTMCell(2, 4), 2), (nn.LSTM(2, 4).eval(), 2):
        parts = tuple(s.randn(3, 4) for _ in range(width))
        field = cdm.Map(layer.to(**s.like), s.randn(30, 3, 2))
        state = parts if width > 1 else parts[0]
        results.append(cdm.lyapunov_spectrum(field, state, 20, k=2).exponents)
    return results


@covers("SDE")
def noisy_spectrum(s):
    """Without float64 the noise has fewer digits, so it is kept small."""
    equation = cdm.SDE(s.net, lambda x: x.cos() / 100)
    return cdm.lyapunov_spectrum(equation, s.x[:2], 1, transient=0.2, k=1, **STEPS).exponents


@covers("Delay")
def delayed_spectrum(s):
    equation = cdm.Delay(lambda t, x, past: s.net(past) - x, 0.2)
    return cdm.lyapunov_spectrum(equation, s.x[:2], 1, transient=0.2, k=1, **STEPS).exponents


@covers("Field")
def convolutional_spectrum(s):
    layers = nn.Conv1d(1, 4, 3, padding=1), nn.Tanh(), nn.Conv1d(4, 1, 3, padding=1)
    field = cdm.Field(nn.Sequential(*layers).to(**s.like), batched=True)
    return cdm.lyapunov_spectrum(field, s.randn(2, 1, 6), 0.5, k=2, **STEPS).exponents


@covers("sweep")
def sweep(s):
    return cdm.sweep(lambda x, a=1.0: a * s.net(x), s.x, 0.5, {"a": [1, 2]}, **STEPS).exponents


@covers("diagnose")
def diagnose(s):
    report = cdm.diagnose(lambda x: s.net(x) - 2 * x, s.x[:2], 12, dt=0.1)
    return report.spectrum.exponents, torch.tensor([v == "fixed point" for v in report.verdict])


@covers("ftle_field")
def ftle(s):
    return cdm.ftle_field(s.net, s.x, 0.5, **STEPS)


@covers("covariant_vectors")
def covariant(s):
    rates = torch.tensor([0.0, -2, -4]).to(**s.like)
    found = cdm.covariant_vectors(
        lambda x: s.net(x) / 4 + rates * x, s.x, [0, 0.5], transient=5, dt=0.1
    )
    return found.vectors.abs()


@covers("trajectory", "poincare_section")
def orbits(s):
    section = cdm.poincare_section(s.spiral, s.x[:2], 1, lambda x: x[..., 0] - x[..., 1], dt=0.1)
    return cdm.trajectory(s.spiral, s.x, [0, 0.3, 0.5], dt=0.1).x, section.x, section.member


@covers("fixed_points")
def equilibria(s):
    found = cdm.fixed_points(lambda x: s.net(x) - 2 * x, s.x)
    return found.x, found.labels


@covers("periodic_orbit")
def cycle(s):
    found = cdm.periodic_orbit(cdm.Map(lambda x: 3.2 * x * (1 - x)), s.x[0, :1] * 0 + 0.5, 2)
    return found.x, found.multipliers.abs()


@covers("attractors")
def basins(s):
    found = cdm.attractors(cdm.Map(lambda x: (2 * x).tanh()), s.x[:2, :1], 64)
    return found.labels, found.fractions


@covers("compare")
def comparison(s):
    def rotation(x):
        return torch.stack([0.6 * x[0] - 0.8 * x[1], 0.8 * x[0] + 0.6 * x[1]])

    found = cdm.compare(cdm.Map(rotation), cdm.Map(rotation), s.x[0, :2], 200, k=1)
    return torch.tensor(found.scores["jacobian"].agrees)


@covers("stability_matrix", "entropy_flow", "local_spectrum")
@torch.no_grad()
def local(s):
    bases = ("cartesian", "symmetric", "antisymmetric", "eigen")
    rates = [cdm.local_spectrum(s.net, s.x, basis).rates for basis in bases]
    return cdm.stability_matrix(s.net, s.x), cdm.entropy_flow(s.net, s.x), *rates


@covers(
    *("split", "pure_state", "maximally_mixed", "density_derivative"),
    *("expect", "purity", "entropy", "volume"),
)
def states(s):
    A, rho = s.randn(4, 3, 3), cdm.maximally_mixed(s.randn(4, 3, 3) / 4 + torch.eye(3).to(**s.like))
    measures = cdm.purity(rho), cdm.entropy(rho), cdm.volume(rho), cdm.expect(A, rho)
    return *cdm.split(A), cdm.pure_state(s.x), cdm.density_derivative(A, rho, "linear"), *measures


@covers("FrameEvolution", "DensityEvolution")
@torch.no_grad()
def evolutions(s):
    times, frame = [0, 0.2, 0.5], s.randn(3, 2)
    frames = [cdm.FrameEvolution(s.net, d, **STEPS)(s.x, times, frame) for d in ("qr", "rotation")]
    density = cdm.DensityEvolution(s.net, **STEPS)(s.x, times)
    return density.rho, *(part for path in frames for part in (path.frame, path.mean_rates))


@covers()
def adjoint_gradients(s):
    paths = [
        cdm.FrameEvolution(s.net, "volume", adjoint=True, **options)(s.x, [0, 0.5], s.randn(3, 2))
        for options in (STEPS, {})
    ]
    return [s.gradients(path.mean_rates[-1].sum()) for path in paths]


@covers("StabilityRegularizer")
def penalty_gradients(s):
    penalties = [
        cdm.StabilityRegularizer(s.net, "contraction", target=-1),
        cdm.StabilityRegularizer(s.net, "spectrum", target=[0, -1, -2], k=3, horizon=0.5, **STEPS),
    ]
    return [s.gradients(penalty(s.x)) for penalty in penalties]
