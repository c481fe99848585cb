"""What users pickled with release 0.1 loads, and new pickles name no private class.

objects_v1.pt holds a module for every dynamics and penalty, with the arguments of a call and its
result under seed 1, and every built-in system, with a state and its Jacobian there.
"""

import copy
import io
import math
from pathlib import Path

import pytest
import torch

import torchcdm as cdm

SAMPLE = Path(__file__).parent / "samples" / "objects_v1.pt"


@pytest.fixture(scope="module")
def stored():
    return torch.load(SAMPLE, weights_only=False)


def assert_gives(module, arguments, expected):
    torch.manual_seed(1)
    found = module(*arguments)
    assert type(found) is type(expected)
    if not isinstance(found, torch.Tensor):
        found, expected = vars(found), vars(expected)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


def test_every_module_gives_what_it_gave(stored):
    assert len(stored["modules"]) == 21
    for module, arguments, expected in stored["modules"].values():
        assert_gives(module, arguments, expected)


def test_every_system_has_the_jacobian_that_it_had(stored):
    assert len(stored["systems"]) == 10
    for system, x, expected in stored["systems"].values():
        torch.testing.assert_close(cdm.stability_matrix(system, x), expected)


def test_results_and_references_to_public_names_load(stored):
    assert isinstance(stored["local spectrum"], cdm.LocalSpectrum)
    assert stored["local spectrum"].rates[0].tolist() == pytest.approx([-10, -1, -8 / 3])
    assert stored["status"] is cdm.Status.STALLED
    assert stored["names"] == {name: getattr(cdm, name) for name in stored["names"]}


def test_a_new_pickle_names_only_public_classes_and_keeps_the_settings(stored):
    public = {*cdm.__all__, *cdm.systems.__all__}
    for module, arguments, expected in stored["modules"].values():
        module(*arguments)
        file = io.BytesIO()
        torch.save(module, file)
        names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(file.getvalue()))
        ours = {name.rpartition(".")[2] for name in names if name.startswith("torchcdm")}
        assert ours <= public
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        assert_gives(loaded, arguments, expected)


def test_a_copy_keeps_the_users_attributes_and_a_target_that_has_gone_bad():
    target = torch.zeros(())
    regularizer = cdm.StabilityRegularizer(torch.sin, "volume", target=target).eval()
    regularizer.weight = 0.1
    target.fill_(math.nan)
    copied = copy.deepcopy(regularizer)
    assert copied.weight == 0.1 and not copied.training
    with pytest.raises(ValueError, match="target must be finite"):
        copied([1.0])
