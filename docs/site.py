"""What MkDocs needs to make a site of the manual: a front page, and a page of the docstrings."""

import re
import textwrap
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import torchcdm as cdm

README = Path(__file__).parents[1] / "README.md"
SUBPACKAGES = ("systems", "plots")
DOCTEST = re.compile(r"^(?:Example:\n)?( *>>> .*(?:\n.+)*)", re.MULTILINE)


def on_files(files, config):
    front_page = README.read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front_page))
    files.append(File.generated(config, "api.md", content=api_page()))
    return files


def api_page():
    lines = [
        "# Every call",
        "The [reference](reference.md) has the conventions that they share. `SolverOptions` stands "
        "for its [solver options](reference.md#solver-options).",
        "## torchcdm",
    ]
    for name in cdm.__all__:
        if callable(getattr(cdm, name)):
            lines.append(f"::: torchcdm.{name}")
    for package in SUBPACKAGES:
        lines.append(f"## torchcdm.{package}")
        lines += [f"::: torchcdm.{package}.{name}" for name in getattr(cdm, package).__all__]
    return "\n\n".join(lines)


class Doctests(griffe.Extension):
    """Markdown would read `>>>` as a quotation, so each example becomes a block of code."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(fenced, obj.docstring.value)


def fenced(example):
    return f"```pycon\n{textwrap.dedent(example[1])}\n```"
