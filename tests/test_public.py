"""Every public name teaches: by its types, its docstring, and its answer to a misspelt keyword."""

import dataclasses
import doctest
import importlib.metadata
import inspect
import re
import typing
from enum import Enum

import pytest

import torchcdm as cdm
from torchcdm import plots, systems
from torchcdm.methods import SolverOptions

NAMES = {
    prefix + name: getattr(module, name)
    for prefix, module in [("", cdm), ("systems.", systems), ("plots.", plots)]
    for name in module.__all__
    if callable(getattr(module, name))
}
CLASSES = {name: item for name, item in NAMES.items() if inspect.isclass(item)}
METHODS = {
    f"{name}.{attribute}": method
    for name, owner in CLASSES.items()
    for attribute, method in inspect.getmembers(owner, inspect.isroutine)
    if not attribute.startswith("_") and attribute != "extra_repr"  # Only torch calls that.
    if str(getattr(method, "__module__", None)).startswith("torchcdm")
}
# Exceptions and enumerations are made as Python makes them.
CALLS = METHODS | {
    name: item
    for name, item in NAMES.items()
    if not (inspect.isclass(item) and issubclass(item, Exception | Enum))
}


def function_of(call):
    return call.__init__ if inspect.isclass(call) else call


def arguments(call):
    found = inspect.signature(function_of(call)).parameters.values()
    return [a for a in found if a.name != "self" and not a.name.startswith("_")]


def keywords(call):
    return [a.name for a in arguments(call) if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]


def parts(annotation):
    return [annotation, *(part for inner in typing.get_args(annotation) for part in parts(inner))]


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_has_a_type(name):
    hints = typing.get_type_hints(function_of(CALLS[name]))
    types = {a.name: hints.get(a.name, typing.Any) for a in arguments(CALLS[name])}
    assert [argument for argument, hint in types.items() if hint is typing.Any] == []
    assert types.get("solver", typing.Unpack[SolverOptions]) == typing.Unpack[SolverOptions]


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_has_a_meaning(name):
    described = re.findall(r"^\s+\*{0,2}(\w+): \S", CALLS[name].__doc__ or "", re.MULTILINE)
    assert CALLS[name].__doc__
    assert [a.name for a in arguments(CALLS[name]) if a.name not in described] == []


@pytest.mark.parametrize("name", NAMES)
def test_there_is_an_example(name):
    """The suite runs them as doctests. That of a class serves its methods too."""
    assert doctest.DocTestParser().get_examples(NAMES[name].__doc__ or "")


@pytest.mark.parametrize("name", CALLS)
def test_the_class_of_every_result_is_exported(name):
    call = CALLS[name]
    hints = typing.get_type_hints(function_of(call))
    assert "return" in hints
    given = [hints["return"]]
    if dataclasses.is_dataclass(call):
        given += [hints[field] for field in keywords(call)]
    classes = [part for hint in given for part in parts(hint) if inspect.isclass(part)]
    ours = [item for item in classes if item.__module__.startswith("torchcdm")]
    assert [item for item in ours if item not in CLASSES.values()] == []


@pytest.mark.parametrize("name", [name for name in CALLS if keywords(CALLS[name])])
def test_a_misspelt_keyword_names_the_nearest(name):
    call = CALLS[name]
    real = keywords(call)
    if "solver" in (a.name for a in arguments(call)):
        real += SolverOptions.__annotations__
    for keyword in real:
        with pytest.raises(TypeError, match=f"Did you mean '{keyword}'"):
            call(**{keyword[0] + keyword: None})


def test_a_slip_is_named_in_an_ordinary_call():
    with pytest.raises(TypeError, match="Did you mean 'transient'"):
        cdm.diagnose(systems.Lorenz(), [1, 1, 20], 10, transeint=1)
    with pytest.raises(TypeError, match="Did you mean 'label'"):
        plots.rates(None, lable="rate")


def test_the_version_is_the_installed_one():
    assert cdm.__version__ == importlib.metadata.version("torchcdm")
