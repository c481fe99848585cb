"""Repair the spectrum of a neural ODE that was fitted to Lorenz trajectories alone."""

import copy

import torch

import torchcdm as cdm
from experiments.common import GREY, panels
from experiments.neural_lorenz.fitting import fit_error, train, trajectories, windows
from experiments.training.study import compare, descend, dots

# With no penalty there is no weight to choose, so that method tunes its learning rate instead.
METHODS = {"none": True, "volume": True, "mean_spectrum": True, "jacobian": True}
TRUE_SPECTRUM = (0.906, 0.0, -14.572)
EXPONENTS = ["exponent 1", "exponent 2", "exponent 3"]
INTERVAL, WINDOW, BATCH = 0.02, 2, 256
SAMPLES, SETTLE = 200, 5  # Of each orbit: those kept, and those dropped before them.
FORECAST = 50  # Samples, which is about one Lyapunov time.
TEST_ORBITS = 32


def fitted(seed, orbits, width, steps):
    """The training orbits, held-out ones, and the network as the fit alone leaves it."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        x = trajectories(orbits, SAMPLES, INTERVAL, SETTLE)
        model = train(x, INTERVAL, width, steps, BATCH, WINDOW, rate=0.01)
        return x, trajectories(orbits, SAMPLES, INTERVAL, SETTLE), model


def regularizers(model, horizon, transient):
    """Each is told something true of the system that the trajectories do not show."""
    along_orbits = {"k": 3, "horizon": horizon, "transient": transient, "dt": INTERVAL}
    options = {
        "volume": {"target": sum(TRUE_SPECTRUM)},
        "mean_spectrum": {"target": TRUE_SPECTRUM, **along_orbits},
        "jacobian": {"reference": cdm.systems.Lorenz()},
    }
    return {name: cdm.StabilityRegularizer(model, name, **each) for name, each in options.items()}


@torch.no_grad()
def assess(model, held_out, duration):
    starts = held_out[-1, :TEST_ORBITS]
    spectrum = cdm.lyapunov_spectrum(model, starts, duration, transient=duration / 10, dt=INTERVAL)
    exponents = spectrum.exponents.mean(0)
    return dict(zip(EXPONENTS, exponents.tolist(), strict=True)) | {
        "spectrum error": (exponents - torch.tensor(TRUE_SPECTRUM)).norm().item(),
        "forecast error": fit_error(model, held_out[-FORECAST - 1 :], INTERVAL).item(),
    }


def run(
    seeds,
    tuning_seeds,
    weights,
    orbits,
    width,
    fitting_steps,
    steps,
    learning_rate,
    states,
    horizon,
    transient,
    duration,
):
    fits = {seed: fitted(seed, orbits, width, fitting_steps) for seed in (*tuning_seeds, *seeds)}

    def trial(method, weight):
        x, held_out, model = fits[torch.initial_seed()]
        model = copy.deepcopy(model)
        penalty = regularizers(model, horizon, transient).get(method)

        def loss():
            truth = windows(x, BATCH, WINDOW)
            fit = fit_error(model, truth, INTERVAL)
            return fit if penalty is None else fit + weight * penalty(truth[0, :states])

        descend(list(model.parameters()), loss, steps, weight if penalty is None else learning_rate)
        return assess(model, held_out, duration)

    def cost(row):
        return row["spectrum error"] + row["forecast error"]

    rows = compare(trial, cost, METHODS, weights, tuning_seeds, seeds)
    figure, (left, middle, right) = panels(1, 3, 2.0)
    for ax, index in ((left, 0), (middle, 2)):
        ax.axvline(TRUE_SPECTRUM[index], color=GREY, linewidth=0.6)
        dots(ax, rows, EXPONENTS[index])
        ax.set(xlabel=f"Lyapunov exponent {index + 1}")
    dots(right, rows, "forecast error")
    middle.set(yticklabels=[])
    right.set(xlim=0, xlabel="forecast error", yticklabels=[])
    return figure, rows
