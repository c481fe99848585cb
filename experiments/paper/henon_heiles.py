"""Figure 6. Two Hénon–Heiles orbits: the rate of a pure state, and the `symmetric` rates."""

from fractions import Fraction

import torchcdm as cdm
from experiments.common import BLUE, normal, numbered, panels, times


def run(regular, chaotic, seed, duration, samples, solver):
    system, t = cdm.systems.HenonHeiles(), times(duration, samples)
    evolve, rho0 = cdm.DensityEvolution(system, **solver), cdm.pure_state(normal(seed, 4))
    figure, axes = panels(2, 2, height=3.8, sharex=True, sharey=True)
    data = {"t": t}
    orbits = [("regular", regular, "black"), ("chaotic", chaotic, BLUE)]
    for (name, start, colour), top, bottom in zip(orbits, axes[:2], axes[2:], strict=True):
        path = evolve(system.start(**start), t, rho0)
        rates = cdm.local_spectrum(system, path.x, "symmetric", t).rates
        cdm.plots.rates(path, top, color=colour, linewidth=0.9)
        energy = Fraction(start["energy"]).limit_denominator(10**6)
        top.set_title(f"{top.get_title('left')} {name} orbit, E = {energy}")
        top.set_ylabel("rate of the pure state")
        for column, dashes, label in [(0, "-", "r₁ = r₂"), (3, "--", "r₃ = r₄")]:
            bottom.plot(t, rates[:, column], dashes, color=colour, linewidth=0.9, label=label)
        bottom.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
        bottom.set(xlabel="time", ylabel="symmetric rates", xlim=(0, duration))
        data |= numbered(f"{name}_x", path.x) | {f"{name}_rate": path.rate}
        data |= numbered(f"{name}_symmetric", rates)
    for ax in axes:
        ax.label_outer()
    return figure, data
