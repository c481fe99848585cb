import io
import math
import os
import subprocess
import sys
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchcdm as cdm
from torchcdm import plots

LORENZ, T = cdm.systems.Lorenz(), torch.linspace(0, 0.3, 7, dtype=torch.float64)
STARTS = [[1.0, 1.0, 20.0], [5.0, 5.0, 25.0]]


@pytest.fixture
def ax():
    """Axes that must render at the end of the test, with matplotlib's settings left alone."""
    before, figure = mpl.rcParams.copy(), Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert dict.__eq__(mpl.rcParams, before)


@pytest.fixture(scope="module")
def frames():
    return cdm.FrameEvolution(LORENZ, "rotation", dt=0.01)(STARTS, T)


@pytest.fixture(scope="module")
def density():
    return cdm.DensityEvolution(LORENZ, dt=0.01)(STARTS[0], T)


def spectrum_of(exponents):
    exponents = torch.as_tensor(exponents)
    return SimpleNamespace(exponents=exponents, stderr=exponents.abs() / 10, history=None)


def heights(ax):
    return np.stack([line.get_ydata() for line in ax.lines if line.get_gid()], -1)


def test_each_column_of_a_batch_has_its_own_colour(frames, ax):
    assert plots.rates(frames, ax) is ax
    assert np.allclose(heights(ax), frames.rates.mT.flatten(1))
    assert [line.get_color() for line in ax.lines[::2]] == ["#0072B2", "#D55E00", "#009E73"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "rate")


def test_a_density_shows_its_rate_and_mean_rate_in_two_colours(density, ax):
    plots.mean_rates(density, plots.rates(density, ax, label="$\\broken{$", lw=2))
    assert np.allclose(heights(ax), torch.stack([density.rate, density.mean_rate], 1))
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_local_rates_need_their_times(frames, ax):
    x = frames.x[:, 0].clone().requires_grad_()
    local = cdm.local_spectrum(LORENZ, x, "cartesian", T)
    assert np.allclose(heights(plots.rates(local, ax, t=T)), [-10, -1, -8 / 3])
    with pytest.raises(ValueError, match="t="):
        plots.rates(local, ax)


def test_a_constant_is_drawn_flat_and_a_collapse_on_a_log_axis(density, frames, ax):
    plots.volumes(frames, plots.traces(density, ax))
    assert np.allclose(heights(ax), 1) and ax.get_ylim()[0] <= 0
    assert plots.volumes(density, ax).get_yscale() == "log"


def test_a_volume_made_of_round_off_is_left_out(ax):
    path = cdm.DensityEvolution(LORENZ, "volume", dt=0.01)(STARTS[0], [0, 0.2, 2])
    drawn = heights(plots.volumes(path, ax))[:, 0]
    assert drawn == pytest.approx([1, 1, math.nan], abs=1e-3, nan_ok=True)


def test_a_spectrum_has_error_bars_and_says_what_it_leaves_out(ax):
    plots.spectrum(spectrum_of([[1.0, -math.inf], [math.nan, math.nan]]), ax)
    assert ax.collections[0].get_segments()[0][:, 1] == pytest.approx([0.9, 1.1])
    assert ax.texts[0].get_text() == "not drawn: NaN (2), −∞ (1)"


def test_convergence_ends_at_the_exponents(ax):
    spectrum = cdm.lyapunov_spectrum(cdm.systems.Henon(), [0, 0], 200)
    assert heights(plots.convergence(spectrum, ax))[-1] == pytest.approx(spectrum.exponents.numpy())


def test_a_sweep_over_one_parameter_is_a_line_in_its_order(ax):
    plots.sweep(spectrum_of([[[3.0], [1.0], [2.0]]]), {"a": [0], "$b_{$": [30, 10, 20]}, ax)
    assert ax.lines[-1].get_xydata().tolist() == [[10, 1], [20, 2], [30, 3]]


def test_a_sweep_over_two_parameters_is_a_heat_map_with_zero_in_the_middle(ax):
    top = torch.tensor([[-math.inf, -4, 0], [1, 0.5, math.nan]])
    plots.sweep(spectrum_of(top[..., None]), {"a": [1, 2], "b": [1, 2, 3]}, ax)
    mesh = ax.collections[0]
    assert mesh.get_array().tolist() == [[-4, 1], [-4, 0.5], [0, None]]
    assert mesh.norm(0) == 0.5 and (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize(("n", "labels"), [(1, ("sample", "x₁")), (5, ("x₄", "x₅"))])
def test_an_orbit_shows_the_coordinates_that_vary_most(n, labels, ax):
    x, values = torch.rand(30, n) * 10 ** torch.arange(n), torch.randn(30)
    x[3], values[4] = math.nan, -math.inf
    plots.orbit(x, values, ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels


def test_an_ftle_field_is_drawn_in_the_plane_of_its_grid(ax):
    a, b = torch.meshgrid(torch.arange(4.0), torch.arange(3.0), indexing="ij")
    plots.ftle_field(torch.stack([a, 0 * a, b], -1), a * b, ax)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_ylabel()) == ((-0.5, 3.5), (-0.5, 2.5), "x₃")


@pytest.mark.parametrize(("k", "histograms"), [(3, 3), (6, 1)])
def test_a_near_tangency_shows_in_the_angles(k, histograms, ax):
    between = torch.full((50, 2, k, k), math.pi / 2, dtype=torch.float64)
    between[7, 0, 0, 1], between[:, 1] = math.radians(0.5), math.nan
    plots.angles(SimpleNamespace(angles=between), ax)
    assert len(ax.patches) == histograms and ax.patches[0].get_data().values[0] > 0
    assert "0.5°" in ax.patches[0].get_label()


def test_bloch_spheres_lie_along_the_chosen_members_orbit(frames):
    space = Figure().add_subplot(projection="3d")
    plots.bloch_spheres(frames, space, count=4, enlarged=2, member=1)
    space.figure.savefig(io.BytesIO(), dpi=30)
    assert np.allclose(np.transpose(space.lines[0].get_data_3d()), frames.x[:, 1])
    assert len(space.collections) == 4 + 2 * 3


def test_the_wrong_input_is_explained(frames, ax):
    for call, message in [
        (lambda: plots.traces(frames, ax), "DensityEvolution"),
        (lambda: plots.bloch_spheres(frames, ax), "3-D axes"),
        (lambda: plots.rates(frames, [ax]), "one matplotlib Axes"),
        (lambda: plots.convergence(spectrum_of([1.0]), ax), "no history"),
        (lambda: plots.sweep(spectrum_of([[1.0]]), {"a": [1, 2]}, ax), "sweep's grid"),
        (lambda: plots.orbit(torch.ones(4, 2), torch.ones(3), ax), "one number for each"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_new_figure_needs_no_display(tmp_path):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    code = "import sys, torchcdm; torchcdm.plots.orbit([1, 2], [0, 1]).figure.savefig(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.png"], env=environment, check=True)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_huge_batch_is_sampled_with_its_extremes_and_a_fast_exponent_flattens_nothing():
    exponents = torch.tensor([0.9, 0, -14.5]) + 0.01 * torch.randn(20_000, 3)
    exponents[12_345, 0] = 1.2
    history, status = exponents.expand(4, -1, -1), torch.zeros(20_000)
    result = cdm.Spectrum(exponents, 0 * exponents, status, status, history, torch.arange(4.0), "")
    ax = cdm.plots.convergence(result, Figure().subplots())
    assert len(ax.lines) < 1000 and "members" in ax.texts[0].get_text()
    assert max(max(line.get_ydata()) for line in ax.lines) == pytest.approx(1.2)
    heights = (ax.transData + ax.transAxes.inverted()).transform([(0, 0), (0, 0.9)])[:, 1]
    assert heights[1] - heights[0] > 0.15
    assert len(cdm.plots.spectrum(result, Figure().subplots()).lines[1].get_xdata()) < 1000


def test_a_member_at_a_saddle_does_not_flatten_the_convergence_of_the_others():
    starts = [[1.0, 1, 20], [0, 0, 0], [2, 1, 3]]
    result = cdm.lyapunov_spectrum(cdm.systems.Lorenz(), starts, 100, dt=0.01)
    ax = cdm.plots.convergence(result, Figure().subplots())
    to_height = (ax.transScale + ax.transLimits).transform
    assert to_height((1, 0.9))[1] - to_height((1, 0))[1] > 0.1  # It is 0.025 on a linear scale.
