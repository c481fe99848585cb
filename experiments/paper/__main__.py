"""Make the figures and tables of Das and Green's paper, and save the data beside each."""

import importlib

from experiments.runner import run_configs

NAMES = ("angle", "averages", "bloch", "collapse", "frames", "henon_heiles", "lorenz")
NAMES += ("motion_table", "oscillator", "oscillator_table")
EXPERIMENTS = {name: importlib.import_module(f"experiments.paper.{name}").run for name in NAMES}


def main(arguments=None):
    run_configs("paper", __doc__, EXPERIMENTS, arguments)


if __name__ == "__main__":
    main()
