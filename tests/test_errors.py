import inspect
from dataclasses import dataclass
from typing import Unpack

import pytest

from torchcdm.errors import checked_keywords
from torchcdm.methods import SolverOptions


@checked_keywords
def run(duration, *, transient=None, **solver: Unpack[SolverOptions]):
    return duration, transient, solver


def test_real_keywords_pass_and_the_signature_is_kept():
    assert run(duration=1, transient=2, rtol=3) == (1, 2, {"rtol": 3})
    assert list(inspect.signature(run).parameters) == ["duration", "transient", "solver"]


@pytest.mark.parametrize(("given", "meant"), [("transeint", "transient"), ("rtoll", "rtol")])
def test_a_misspelt_keyword_names_the_nearest(given, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        run(1, **{given: 2})


def test_a_class_is_checked_through_its_constructor():
    @checked_keywords
    @dataclass(frozen=True)
    class Spring:
        stiffness: float

    assert Spring(stiffness=2).stiffness == 2
    with pytest.raises(TypeError, match=r"Spring\(\) .* Did you mean 'stiffness'"):
        Spring(stifness=2)
