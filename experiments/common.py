"""The page style and the files that all the experiments share.

Each experiment's `run` takes the keys of its config. It returns a figure, or None for a table, and
its data as named columns.
"""

import csv
import shutil
import tempfile
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcdm as cdm

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
    "savefig.bbox": "tight",
}


def panels(rows, columns, height, **options):
    """A figure as wide as a journal's page, and its axes, lettered in reading order."""
    figure = Figure(figsize=(7, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for letter, ax in zip("abcdefgh", axes, strict=False):
        ax.set_title(f"({letter})")
    return figure, axes


def times(duration, samples):
    return torch.linspace(0, duration, samples, dtype=torch.float64)


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def settle(field, x0, transient, solver):
    """The state after `transient`, by which time it lies on the attractor."""
    return cdm.FrameEvolution(field, **solver)(x0, times(transient, 2)).x[-1]


def numbered(name, values):
    """The columns of `values (T, k)`, as name_1 to name_k."""
    return {f"{name}_{i}": column for i, column in enumerate(values.T, 1)}


def save(folder, config, figure, columns, dpi):
    """Write the data, the config, and the picture or table. No file appears half written."""
    folder.mkdir(parents=True, exist_ok=True)
    cells = (c.tolist() if isinstance(c, torch.Tensor) else c for c in columns.values())
    rows = list(zip(*cells, strict=True))
    with tempfile.TemporaryDirectory(dir=folder) as name:
        draft = Path(name) / config.name
        shutil.copyfile(config, draft)
        with draft.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([list(columns), *rows])
        if figure is None:
            lines = [list(columns), ["---"] * len(columns), *rows]
            text = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
            draft.with_suffix(".md").write_text(text, encoding="utf-8")
        else:
            for suffix in (".png", ".pdf"):
                figure.savefig(draft.with_suffix(suffix), dpi=dpi)
        for file in Path(name).iterdir():
            file.replace(folder / file.name)


def _cell(value):
    return f"{value:z.6g}" if isinstance(value, float) else str(value)
