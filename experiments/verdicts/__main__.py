"""Score the verdicts and the error bars of diagnose on systems whose truth is known."""

from experiments.runner import run_configs
from experiments.verdicts import study

EXPERIMENTS = {"study": study.run}


def main(arguments=None):
    run_configs("verdicts", __doc__, EXPERIMENTS, arguments)


if __name__ == "__main__":
    main()
