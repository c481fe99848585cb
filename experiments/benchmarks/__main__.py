"""Time torchcdm and each installed peer on the same work, and check that their answers agree.

The exit status is 1 if a tool fails or disagrees. Run it on an idle machine.
"""

import argparse
import math
import sys
from fnmatch import fnmatch
from pathlib import Path

import torch

from experiments.benchmarks import cases, report
from experiments.benchmarks.tools import TOOLS

CONFIG = Path(__file__).parents[2] / "configs" / "benchmarks.toml"


def command_line():
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help="a study (peers), a case (peers.lorenz) or a pattern; default all")
    add("--list", action="store_true", help="print the cases, and run none")
    add("--tools", nargs="+", choices=TOOLS, default=list(TOOLS), help="default: all")
    add("--scale", type=float, default=1.0, help="multiplies the number of steps (%(default)s)")
    add("--repeats", type=int, default=3, help="warm calls, of which the best counts (%(default)s)")
    add("--timeout", type=float, default=600, help="seconds for a tool on a case (%(default)s)")
    add("--device", default="cpu", help="such as cuda or cuda:1 (%(default)s)")
    add("--config", type=Path, default=CONFIG, help="default: configs/benchmarks.toml")
    add("--out", type=Path, default=Path("results/benchmarks"), help="(%(default)s)")
    return parser


def matches(case, pattern):
    return pattern == case.study or fnmatch(case.name, pattern)


def main(arguments=None):
    parser = command_line()
    options = parser.parse_args(arguments)
    settings = {name: getattr(options, name) for name in ("scale", "repeats", "timeout")}
    for name, value in settings.items():
        if not 0 < value < math.inf:
            parser.error(f"--{name} must be positive and finite, but got {value}.")
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}")
    try:
        chosen = cases.read(options.config)
    except (OSError, ValueError, TypeError, AttributeError) as error:
        parser.error(f"{options.config}: {error}")
    for pattern in options.cases:
        if not any(matches(case, pattern) for case in chosen):
            parser.error(f"no case matches {pattern!r}. --list shows them all.")
    chosen = [case for case in chosen if any(matches(case, p) for p in options.cases or ["*"])]
    if options.list:
        print("\n".join(f"{case.name:28}{case.title}" for case in chosen))
        return 0

    rows, facts = [], report.machine(options.device) | settings
    for case in chosen:
        for row in cases.run(case, options.tools, device=options.device, **settings):
            rows.append(row)
            title, tool, warm = (report.cell(row, key) for key in ("title", "tool", "warm_s"))
            print(f"{title}: {tool}: {warm}{' s' * ('warm_s' in row)}", file=sys.stderr)
            report.save(options.out, rows, facts)
    print(report.markdown(rows, facts))
    return int(any("failed" in row or not row.get("agrees", True) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
