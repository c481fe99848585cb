"""Draw FTLE ridges, angles between covariant vectors and a map of the alignment index."""

from experiments.geometry import alignment, double_gyre, moons, tangencies
from experiments.runner import run_configs

EXPERIMENTS = {
    "alignment": alignment.run,
    "double_gyre": double_gyre.run,
    "moons": moons.run,
    "tangencies": tangencies.run,
}


def main(arguments=None):
    run_configs("geometry", __doc__, EXPERIMENTS, arguments)


if __name__ == "__main__":
    main()
