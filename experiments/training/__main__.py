"""Run the training studies. Each writes a figure, every run's numbers, and a summary table."""

from experiments.common import save
from experiments.runner import run_configs
from experiments.training import cycle, lorenz, moons, recall
from experiments.training.study import columns, summary

EXPERIMENTS = {"cycle": cycle.run, "lorenz": lorenz.run, "moons": moons.run, "recall": recall.run}


def save_study(folder, config, figure, rows, dpi):
    save(folder / "runs", config, figure, columns(rows), dpi)
    save(folder, config, None, columns(summary(rows)), dpi)
    print((folder / f"{config.stem}.md").read_text(encoding="utf-8"))


def main(arguments=None):
    run_configs("training", __doc__, EXPERIMENTS, arguments, save_study)


if __name__ == "__main__":
    main()
