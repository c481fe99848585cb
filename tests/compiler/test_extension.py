"""What becomes of a new rule, a missing one and a mistaken one."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.compiler import rules
from torchcdm.engines.compiled import source

GUIDE = Path(__file__).parents[2] / "docs" / "contributing.md"


@pytest.fixture
def own_rules(monkeypatch):
    """Rules and sources that a test adds do not outlast it."""
    before = dict(rules.REAL_RULES)
    monkeypatch.setattr(source, "_sources", type(source._sources)(size=1))
    yield
    rules.REAL_RULES.clear()
    rules.REAL_RULES.update(before)


def fused(field, x=(0.5,)):
    return cdm.lyapunov_spectrum(field, list(x), 0.1, dt=0.01, engine="fused")


def test_the_operation_of_the_guide_compiles(own_rules, assert_compiles):
    def field(x):
        return x.detach().nextafter(torch.ones_like(x)).floor() + x.sin()

    with pytest.raises(ValueError, match=r"aten\.nextafter"):
        fused(field)
    (example,) = [
        b for b in re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.S) if "@rule" in b
    ]
    exec(example, {})
    assert_compiles(field, torch.tensor([[0.3, 2.0, -1.5]], dtype=torch.float64))


def test_a_mistake_inside_a_rule_is_an_error_and_no_fallback(own_rules):
    rules.rule("sigmoid")(lambda a: a.aply("exp"))
    with pytest.raises(AttributeError, match="aply"):
        cdm.lyapunov_spectrum(lambda x: -x.sigmoid(), [1.0], 100, dt=0.01)


@pytest.mark.parametrize(
    ("field", "culprit"),
    [
        (lambda x: torch.special.i0(x).sin(), r"aten\.i0,"),  # Not i1, which its derivative uses.
        (lambda x: x.erfinv().i0(), r"aten\.erfinv,"),
        (lambda x: torch.linalg.eigvalsh(x.diag()).exp(), r"aten\._linalg_eigh,"),
        (lambda x: torch.complex(x, x).asin().real, r"aten\.asin on complex numbers"),
        (lambda x: x + ((8 * x).long() & 1), r"aten\.bitwise_and on integers"),
    ],
)
def test_a_refusal_names_the_first_operation_at_fault(field, culprit):
    with pytest.raises(ValueError, match=culprit):
        fused(field, (0.8, 0.9))


def test_an_operation_whose_result_is_not_needed_does_no_harm():
    def field(x):
        return torch.stack([-x[0], torch.special.i0(x[0])])[:1]

    assert fused(field).exponents.item() == pytest.approx(-1)


def test_the_text_depends_on_neither_the_weights_nor_the_width(compiled):
    def lines(n, width):
        net = nn.Sequential(nn.Linear(n, width), nn.Tanh(), nn.Linear(width, n))
        return compiled(lambda x: net(x) * x.roll(1, -1), torch.ones(n)).source.field.lines

    assert lines(20, 32) == lines(20, 32)
    assert len(lines(20, 32)) == len(lines(500, 1000))


def test_the_steps_of_a_window_share_their_functions(compiled):
    def functions(window):
        layer = nn.GRU(1, 12)
        kernel = compiled(lambda x: x + layer(x[:, None])[1][0, 0], torch.ones(window))
        return sum(line.startswith("SHARED") for line in kernel.source.field.lines)

    assert functions(24) <= functions(6) + 4
