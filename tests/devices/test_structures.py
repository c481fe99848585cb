"""Under a default device of `meta`, a tensor that is made without a device would spoil these."""

import pytest
import torch

import torchcdm as cdm

HENON = cdm.systems.Henon()
CALLS = {
    "trajectory": lambda x: cdm.trajectory(lambda x: -x, x, [0, 0.1, 0.2], rtol=1e-9).x,
    "section": lambda x: (
        cdm.poincare_section(lambda x: -x, x, 1, lambda x: x[0] - 0.4, rtol=1e-3).x
    ),
    "fixed points": lambda x: cdm.fixed_points(HENON, x).eigenvalues,
    "cycle": lambda x: cdm.periodic_orbit(HENON, x, 1).multipliers,
    "attractors": lambda x: cdm.attractors(cdm.Map(lambda x: 1 + x / 2), x, 60).x,
    "compare": lambda x: cdm.compare(HENON, HENON, x, 100).scores["power"].limit,
}


@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_on_the_default_device(name):
    x = torch.tensor([[0.6, 0.2]], dtype=torch.float64)
    with torch.device("meta"):
        found = CALLS[name](x)
    assert torch.as_tensor(found).isfinite().all()
