"""A report as HTML with its plots inside. It loads matplotlib, so import it only when needed."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Figures: TypeAlias = Mapping[str, Callable[[Axes], object]]
"""From a caption to the function that draws its plot."""

_FIGURE_INCHES = (5.6, 3.8)
_DOTS_PER_INCH = 150

# Every rule is scoped, and text takes its colour from the host, so that it suits any notebook.
_STYLE = """
.torchcdm { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 0 auto }
.torchcdm h1 { font-size: 1.6em; margin: .6em 0 .1em }
.torchcdm .table { overflow-x: auto; margin: 1em 0 }
.torchcdm table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.torchcdm th, .torchcdm td { text-align: left; white-space: nowrap; padding: .2em 1.6em .2em 0;
  border-bottom: 1px solid #8884 }
.torchcdm th { font-weight: 600; white-space: normal; min-width: 7em }
.torchcdm .failed { color: #c84b00; font-weight: 600 }
.torchcdm .plots { display: grid; gap: 1.2em; margin: 1.2em 0;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
.torchcdm figure { margin: 0 }
.torchcdm img { width: 100% }
.torchcdm figcaption, .torchcdm .footer { font-size: .9em }
.torchcdm .footer { margin: .2em 0; opacity: .8 }
.torchcdm p { overflow-wrap: anywhere }
"""


def page(title: str, body: str) -> str:
    """A whole document, which fetches nothing: even its icon is inside."""
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        "<head>",
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        f"<title>{escape(title)}</title>",
        "</head>",
        '<body style="margin: 1rem">',
        body,
        "</body>",
        "</html>",
    ]
    return "\n".join(lines)


def section(
    headline: str,
    title: str,
    table: Sequence[Sequence[str]],
    notes: Sequence[str],
    figures: Figures,
    footer: Sequence[str] = (),
) -> str:
    """The body of a page, or the output of a notebook's cell. Each row begins with its label."""
    lines = [
        '<div class="torchcdm">',
        f"<style>{_STYLE}</style>",
        f"<h1>{escape(headline)}</h1>",
        f"<p>{escape(title)}</p>",
        '<div class="table"><table>',
        *(_row(row) for row in table),
        "</table></div>",
        *(f"<p>{escape(note)}</p>" for note in notes),
        '<div class="plots">',
        *(_figure(caption, draw) for caption, draw in figures.items()),
        "</div>",
        *(f'<p class="footer">{escape(line)}</p>' for line in footer),
        "</div>",
    ]
    return "\n".join(lines)


def _row(row: Sequence[str]) -> str:
    label, *texts = row
    cells = "".join(_cell(text) for text in texts)
    return f'<tr><th scope="row">{escape(label)}</th>{cells}</tr>'


def _cell(text: str) -> str:
    tag = '<td class="failed">' if text.startswith(("FAILED", "DIFFERS")) else "<td>"
    return f"{tag}{escape(text)}</td>"


def _figure(caption: str, draw: Callable[[Axes], object]) -> str:
    figure = Figure(figsize=_FIGURE_INCHES, layout="constrained")
    picture = io.BytesIO()
    try:
        draw(figure.subplots())
        figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, facecolor="white")
    except (ValueError, OverflowError) as error:  # The numbers are worth showing without it.
        return f"<p>{escape(f'{caption} It could not be drawn: {error}')}</p>"
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
