import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchcdm as cdm


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])


def test_the_return_map_of_the_logistic_map_is_its_parabola_for_every_member(ax):
    orbits = cdm.trajectory(cdm.systems.Logistic(), [[0.3], [0.6]], range(20))
    before, after = drawn(cdm.plots.return_map(orbits, ax)).T
    assert len(before) == 38 and after == pytest.approx(4 * before * (1 - before))


def test_an_orbit_diagram_puts_each_point_at_its_members_value(ax):
    x, member = torch.tensor([[0.0, 1], [0, 2], [0, 7]]), torch.tensor([0, 0, 2])
    params = {"$c": torch.tensor([4.0, 5, 6]), "b": torch.ones(3)}
    section = cdm.Section(torch.arange(3.0), x, member, torch.zeros(3), params)
    assert drawn(cdm.plots.orbit_diagram(section, ax=ax)).tolist() == [[4, 1], [4, 2], [6, 7]]
    with pytest.raises(ValueError, match="one parameter that varies"):
        cdm.plots.orbit_diagram(section, {}, ax)


@pytest.mark.parametrize("plot", [cdm.plots.section, cdm.plots.return_map])
def test_an_empty_section_is_drawn_empty(ax, plot):
    none = torch.zeros(0)
    assert not plot(cdm.Section(none, torch.zeros(0, 3), none, torch.zeros(2), {}), ax).lines


def test_each_basin_has_its_colour(ax):
    grid = np.stack(np.meshgrid([0.0, 1, 2], [0.0, 1]), -1)
    (mesh,) = cdm.plots.basins(grid, [0, 0, 1, -1, 1, 1], ax).collections
    colours = mesh.to_rgba(mesh.get_array()).reshape(6, 4)
    keys = {key.get_label(): key.get_facecolor() for key in ax.get_legend().legend_handles}
    assert colours == pytest.approx(np.array([keys[k] for k in ["0", "0", "1", "none", "1", "1"]]))
    with pytest.raises(ValueError, match="a label for each"):
        cdm.plots.basins(grid, [0, 1, 1], ax)
