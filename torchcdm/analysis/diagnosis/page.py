"""A report as HTML with its plots inside. It loads matplotlib, so import it only when needed."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from torchcdm import plots
from torchcdm.analysis.diagnosis.survey import Orbit
from torchcdm.analysis.spectrum import Spectrum

MEMBERS, EXPONENTS = 32, 20  # The most that are shown.

# Every rule is scoped, and text takes its colour from the host, so that it suits any notebook.
_STYLE = """
.torchcdm { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 0 auto }
.torchcdm h1 { font-size: 1.6em; margin: .6em 0 .1em }
.torchcdm .table { overflow-x: auto; margin: 1em 0 }
.torchcdm table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.torchcdm th, .torchcdm td { text-align: left; white-space: nowrap; padding: .2em 1.6em .2em 0;
  border-bottom: 1px solid #8884 }
.torchcdm th { font-weight: 600 }
.torchcdm .failed { color: #c84b00; font-weight: 600 }
.torchcdm .plots { display: grid; gap: 1.2em;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
.torchcdm figure { margin: 0 }
.torchcdm img { width: 100% }
.torchcdm figcaption { font-size: .9em }
"""


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>\n</head>\n'
        f'<body style="margin: 1rem">\n{body}\n</body>\n</html>'
    )


def section(
    headline: str, title: str, table: list[list[str]], notes: list[str], figures: list[str]
) -> str:
    rows = "\n".join(map(_row, table))
    return "\n".join(
        [
            f'<div class="torchcdm">\n<style>{_STYLE}</style>',
            f"<h1>{escape(headline)}</h1>\n<p>{escape(title)}</p>",
            f'<div class="table"><table>\n{rows}\n</table></div>',
            *(f"<p>{escape(note)}</p>" for note in notes),
            '<div class="plots">',
            *figures,
            "</div>\n</div>",
        ]
    )


def _row(row: list[str]) -> str:
    label, *cells = map(escape, row)
    tags = ('<td class="failed">' if cell.startswith("FAILED") else "<td>" for cell in cells)
    data = "".join(f"{tag}{cell}</td>" for tag, cell in zip(tags, cells, strict=True))
    return f'<tr><th scope="row">{label}</th>{data}</tr>'


def draw_figures(spectrum: Spectrum, orbits: tuple[Orbit, ...]) -> list[str]:
    batched = spectrum.status.ndim > 0
    if batched:
        cut: dict[str, Any] = {n: getattr(spectrum, n)[:MEMBERS] for n in ("exponents", "stderr")}
        spectrum = replace(spectrum, history=spectrum.history[:, :MEMBERS], **cut)
    if spectrum.exponents.isnan().all():
        return []
    figures: dict[str, Callable[[Any], Any]] = {
        "Convergence: the running estimates of the exponents.": partial(
            plots.convergence, spectrum
        ),
        "The spectrum, with bars of one standard error.": partial(plots.spectrum, spectrum),
    }
    for orbit in orbits:
        caption = (
            f"The orbit{f' of member {orbit.member}' * batched} from t = {orbit.t[0]:.6g} to "
            f"{orbit.t[-1]:.6g}. The leading tangent vector stretches where it is orange, and "
            "shrinks where it is blue."
        )
        figures[caption] = partial(_draw_orbit, orbit)
    return [_figure(caption, draw) for caption, draw in figures.items()]


def _draw_orbit(orbit: Orbit, ax: Any) -> None:
    plots.orbit(orbit.x, orbit.stretching, ax, label="local stretching rate")
    names = [f"variable {index + 1}" for index in orbit.variables]
    ax.set(xlabel=["sample", *names][-2], ylabel=names[-1])


def _figure(caption: str, draw: Callable[[Any], Any]) -> str:
    figure, picture = Figure(figsize=(5.6, 3.8), layout="constrained"), io.BytesIO()
    try:
        draw(figure.subplots())
        figure.savefig(picture, format="png", dpi=150, facecolor="white")
    except (ValueError, OverflowError) as error:  # The numbers are worth showing without it.
        return f"<p>{escape(f'{caption} It could not be drawn: {error}')}</p>"
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
