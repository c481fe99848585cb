"""Results say what ran."""

import functools
import pickle

import pytest
import torch
from torch import nn

import torchcdm as cdm


def decay(x, rate=1.0):
    return -rate * x


@pytest.mark.parametrize(
    ("field", "name"),
    [
        (decay, "decay"),
        (cdm.Field(functools.partial(decay, rate=2)), "decay"),
        (cdm.Map(nn.Linear(1, 1)), "Linear"),
    ],
)
def test_the_model_is_named(field, name):
    assert cdm.lyapunov_spectrum(field, [1.0], 4).to_dict()["provenance"]["model"] == name


def test_a_saved_sweep_keeps_its_grid_and_its_settings(tmp_path):
    found = cdm.sweep(decay, torch.ones(1), 2, {"rate": [1, 2]}, rtol=1e-4)
    found.save(tmp_path / "sweep.npz")
    for again in (cdm.Spectrum.load(tmp_path / "sweep.npz"), pickle.loads(pickle.dumps(found))):
        assert again.grid["rate"].tolist() == [1, 2] and again.to_dict() == found.to_dict()
    provenance = found.to_dict()["provenance"]
    assert provenance["dtype"] == "float32"
    assert (
        provenance["settings"].items() >= {"duration": 2, "method": "dopri5", "rtol": 1e-4}.items()
    )
    assert (
        provenance["versions"].items()
        >= {"torchcdm": cdm.__version__, "torch": torch.__version__}.items()
    )


def test_a_report_counts_the_verdicts_and_shows_the_members_that_differ():
    r = torch.full((40,), 2.5, dtype=torch.float64)
    r[37], r[39] = 3.2, 3.9
    model = type("<b>Logistic", (cdm.systems.Logistic,), {})()
    report = cdm.diagnose(model, [0.3], 2000, params={"r": r})
    printed, page = str(report), report._repr_html_()
    assert printed.splitlines()[1] == "40 members: 38 fixed point, 1 periodic, 1 chaotic."
    for text in (printed, page):
        assert "Member 37: The orbit closes" in text and "Member 39: λ1" in text
    assert "orbit of member 39" in page and "<b>" not in page
    assert all(
        word in page for word in ("&lt;b&gt;Logistic", "float64", torch.__version__, "seed=0")
    )


def test_a_printed_sweep_gives_each_members_values():
    found = cdm.sweep(lambda x, a=1.0: -a * x, [[1.0], [2.0]], 1, {"a": [0.5, 2.0]}, dt=0.05)
    assert [line.split()[0] for line in repr(found).splitlines()[2:]] == [
        *("a=0.5,0", "a=0.5,1"),
        *("a=2,0", "a=2,1"),
    ]


def test_an_archive_is_not_saved_silently_under_the_name_of_a_table(tmp_path):
    found = cdm.lyapunov_spectrum(lambda x: -x, [1.0], 1, dt=0.05)
    with pytest.warns(cdm.NumericalWarning, match="NumPy archive"):
        found.save(tmp_path / "run.csv")
    assert cdm.Spectrum.load(tmp_path / "run.csv").exponents.equal(found.exponents)
