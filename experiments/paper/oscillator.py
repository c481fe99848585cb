"""Figures 4 and 5. The oscillator: traces, the rate of a pure state, and the `conjugate` rates."""

import torchcdm as cdm
from experiments.common import GREY, normal, panels, times


def run(omega, gamma, x0, seed, duration, samples, solver):
    oscillator, t = cdm.systems.HarmonicOscillator(omega, gamma), times(duration, samples)
    rho0 = cdm.pure_state(normal(seed, 2))
    xi = cdm.DensityEvolution(oscillator, "linear", **solver)(x0, t, rho0)
    rho = cdm.DensityEvolution(oscillator, "normalized", **solver)(x0, t, rho0)
    conjugate = cdm.local_spectrum(oscillator, rho.x, "conjugate", t)

    figure, (a, b, c) = panels(1, 3, height=2.3)
    cdm.plots.traces(xi, a, label="Tr ξ", color="black")
    cdm.plots.traces(rho, a, label="Tr ρ", color=GREY)
    cdm.plots.rates(rho, b, color="black").set_ylabel("rate of the pure state")
    cdm.plots.rates(conjugate, c, t=t).set_ylabel("conjugate rates")
    for text, name in zip(c.get_legend().get_texts(), ["flow", "normal"], strict=True):
        text.set_text(name)
    return figure, {
        "t": t,
        "q": rho.x[:, 0],
        "p": rho.x[:, 1],
        "trace_xi": xi.rho.diagonal(dim1=1, dim2=2).sum(1),
        "trace_rho": rho.rho.diagonal(dim1=1, dim2=2).sum(1),
        "rate": rho.rate,
        "flow_rate": conjugate.rates[:, 0],
        "normal_rate": conjugate.rates[:, 1],
    }
