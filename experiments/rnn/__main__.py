"""Draw the equilibria, the attractors and the basins of the network, beside the true system's."""

import argparse
from pathlib import Path

import matplotlib as mpl
import torch

import torchcdm as cdm
from experiments.common import STYLE, panels
from experiments.rnn.model import STEP, Network, two_wells
from experiments.rnn.training import train

WEIGHTS = Path(__file__).with_name("weights.pt")
TRAINING = {"seed": 0, "steps": 3000, "batch": 128, "window": 12, "rate": 0.02}


def draw(ax, field, starts, grid, duration, read):
    """Basins over the grid, with each attractor as a line and the equilibria as crosses."""
    found = cdm.attractors(field, starts, duration, k=2)
    order = read(found.x)[:, 0].argsort().argsort()  # From left to right, in both panels.
    cdm.plots.basins(grid, order[found.labels].where(found.labels >= 0, -1), ax)
    paths = read(cdm.trajectory(field, found.x, range(duration)).x)
    ax.plot(*paths.unbind(-1), ".", color="black", markersize=1)
    ax.plot(*read(cdm.fixed_points(field, starts[::97]).x).T, "x", color="black")
    ax.set(xlabel="x", ylabel="ẋ")


@torch.no_grad()
def portrait(network, columns):
    sides = torch.linspace(-1.7, 1.7, columns), torch.linspace(-1, 1, columns)
    grid = torch.stack(torch.meshgrid(*sides, indexing="xy"), -1)
    points = grid.flatten(0, 1)
    figure, (left, right) = panels(1, 2, height=2.7, sharey=True)
    draw(left, cdm.Map(network), network.encode(points), grid, 800, network.read)
    draw(right, two_wells, points, grid, round(800 * STEP), lambda x: x)
    left.set_title("(a) the network", loc="left")
    right.set_title("(b) the true system", loc="left")
    right.label_outer()
    return figure


def orbit_diagram(values):
    """Rössler's system on its way to chaos, and the return map of its last member."""
    rossler, c = cdm.systems.Rossler(), torch.linspace(2.5, 6, values, dtype=torch.float64)
    options = {"surface": lambda x: x[1], "direction": -1, "transient": 500}
    figure, (left, right) = panels(1, 2, height=2.7, width_ratios=[2, 1])
    many = cdm.poincare_section(rossler, [1, 1, 0], 600, params={"c": c}, **options)
    cdm.plots.orbit_diagram(many, ax=left, variable=0)
    cdm.plots.return_map(cdm.poincare_section(rossler, [1, 1, 0], 6000, **options), right)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.rnn", description=__doc__)
    parser.add_argument("--train", action="store_true", help="train anew, and save weights.pt too")
    parser.add_argument("--columns", type=int, default=120, help="of the grid (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("results/rnn"), help="(%(default)s)")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    network = train(**TRAINING) if options.train else Network()
    if options.train:
        torch.save(network.state_dict(), options.out / "weights.partial")
        (options.out / "weights.partial").replace(options.out / "weights.pt")
    else:
        network.load_state_dict(torch.load(WEIGHTS, weights_only=True))
    with mpl.rc_context(STYLE):
        portrait(network, options.columns).savefig(options.out / "rnn_basins.png", dpi=150)
        orbit_diagram(8 * options.columns).savefig(options.out / "rossler.png", dpi=150)
    print(f"Saved in {options.out}")


if __name__ == "__main__":
    main()
