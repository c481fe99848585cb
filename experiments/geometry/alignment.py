"""Regular and chaotic orbits on the Hénon–Heiles section x = 0, told apart by GALI₂."""

import math

import torch

import torchcdm as cdm
from experiments.common import BLUE, ORANGE, normal, panels, times
from experiments.geometry.plane import flattened, plane

FLOOR = -14


@torch.no_grad()
def run(energy, duration, columns, regular, chaotic, seed, samples, solver):
    system, frame0 = cdm.systems.HenonHeiles(), torch.linalg.qr(normal(seed, 4, 2)).Q
    evolve = cdm.FrameEvolution(system, "normalized", **solver)
    reach = math.sqrt(2 * energy)
    y, py = plane((-1.1 * reach, 1.75 * reach), (-1.05 * reach, 1.05 * reach), columns).unbind(-1)
    inside = system.energy(torch.stack([0 * y, y, 0 * y, py], -1)) < energy
    gali = torch.full_like(y, math.nan)
    starts = system.start(energy, y[inside], py[inside])
    gali[inside] = evolve(starts, [0, duration], frame0).volume[-1]

    figure, (left, right) = panels(1, 2, height=2.9, width_ratios=[1.35, 1])
    shown = gali.log10().clamp(min=FLOOR)
    mesh = left.pcolormesh(
        y.numpy(), py.numpy(), shown.numpy(), vmin=FLOOR, vmax=0, rasterized=True
    )
    figure.colorbar(mesh, ax=left, label=f"log₁₀ GALI₂ at t = {duration:g}", extend="min")
    left.set(xlabel="y", ylabel="momentum along y", aspect="equal")
    left.set_xlim(1.05 * y[inside].min().item(), 1.05 * y[inside].max().item())

    t = times(duration, samples)
    for name, at, colour in [("regular", regular, BLUE), ("chaotic", chaotic, ORANGE)]:
        left.plot(*at, "o", color=colour, markeredgecolor="white", markersize=5)
        volume = evolve(system.start(energy, *at), t, frame0).volume
        right.semilogy(t, volume, color=colour, linewidth=0.9, label=name)
    gap = -cdm.lyapunov_spectrum(
        system, system.start(energy, *chaotic), duration, k=2, transient=0, **solver
    ).exponents.diff()
    right.semilogy(t, (-gap * t).exp(), "k--", linewidth=0.8, label="exp(−(λ₁ − λ₂)t)")
    right.set(xlabel="time", ylabel="GALI₂", xlim=(0, duration))
    right.legend(frameon=False, loc="lower left")
    return figure, flattened(y=y[inside], py=py[inside], gali=gali[inside])
