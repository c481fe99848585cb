import csv

import pytest
import torch

import torchcdm as cdm
from torchcdm.analysis.spectrum import stored_form
from torchcdm.io.formats.table import write_table


def test_a_row_for_each_member_with_names_that_stay_text(tmp_path):
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        found = cdm.sweep(lambda x, a=1.0: a * x * x - x, [[0.1], [5.0]], 30, {"a": [0.1, 1]})
    grid = {'=HYPERLINK("a,b")': torch.tensor([0.1, 1])}
    write_table(tmp_path / "sweep.csv", grid, stored_form(found).results)
    header, *rows = csv.reader((tmp_path / "sweep.csv").read_text().splitlines())
    assert header == [
        '\'=HYPERLINK("a,b")',
        "start",
        "lambda1",
        "stderr1",
        "kaplan_yorke",
        "status",
    ]
    assert [row[:2] for row in rows] == [["0.1", "0"], ["0.1", "1"], ["1.0", "0"], ["1.0", "1"]]
    assert float(rows[0][2]) == found.exponents[0, 0].item()
    assert rows[3][2:] == ["", "", "", "diverged"]
