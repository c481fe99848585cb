"""Real data have noise, and are sometimes prepared with a slip."""

import re
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm

DT, DURATION, START = 0.1, 300, [2.0, 0.0]


def van_der_pol(state, speed=1.0):
    x, v = state[..., 0], state[..., 1]
    return speed * torch.stack([v, (1 - x**2) * v - x], -1)


@pytest.fixture(scope="module")
def cycle():
    times = np.arange(0, DURATION, DT)

    def field(t, s):
        return [s[1], (1 - s[0] ** 2) * s[1] - s[0]]

    return solve_ivp(field, (0, DURATION), START, t_eval=times, rtol=1e-8, atol=1e-8).y.T


def compared(values, dt=DT, speed=1.0, duration=DURATION):
    model = partial(van_der_pol, speed=speed)
    return cdm.compare(model, cdm.Series(values, dt), START, duration).scores


def noisy(values, spread):
    return values + spread * np.random.default_rng(0).standard_normal(values.shape)


@pytest.mark.parametrize("share", [0.04, 0.15])
def test_the_true_system_agrees_with_noisy_measurements_of_itself(cycle, share):
    scores = compared(noisy(cycle, share * cycle.std(0)))
    assert scores["distribution"].agrees and scores["power"].agrees
    assert f"noise of up to {share:.0%}" in scores["distribution"].finding


def test_noise_does_not_hide_a_wrong_speed(cycle):
    power = compared(noisy(cycle, 0.2), speed=1.3)["power"]
    assert not power.agrees and "higher" in power.finding


def test_clean_data_are_not_said_to_hold_noise(cycle):
    assert "noise" not in compared(cycle)["distribution"].finding


def test_the_white_spectrum_of_a_chaotic_map_is_not_taken_for_noise():
    orbit = [0.3]
    for _ in range(2000):
        orbit.append(4 * orbit[-1] * (1 - orbit[-1]))
    at_rest = cdm.Map(lambda x: 2 * x * (1 - x))
    distribution = cdm.compare(at_rest, cdm.Series(orbit, 1), [0.3], 2000).scores["distribution"]
    assert not distribution.agrees and "noise" not in distribution.finding


def test_swapped_columns_are_named(cycle):
    distribution = compared(cycle[:, ::-1].copy())["distribution"]
    assert not distribution.agrees and "in the order 2, 1" in distribution.finding


def test_another_unit_of_time_is_not_described_by_its_alias(cycle):
    power = compared(cycle, dt=100 * DT, duration=10 * DURATION)["power"]
    factor = re.search(r"roughly (\d+) times as fast", power.finding)[1]
    assert not power.agrees and 50 <= int(factor) <= 200


@pytest.mark.parametrize("system", [cdm.systems.Henon(), cdm.systems.Lorenz()])
def test_another_stretch_of_chaos_is_not_said_to_hold_noise(system):
    start = [0.1, 0.1] if isinstance(system, cdm.Map) else [1.0, 1.0, 20.0]
    dt = 1 if isinstance(system, cdm.Map) else 0.25
    data = cdm.trajectory(system, start, dt * torch.arange(1500)).x[500:]
    found = cdm.compare(system, cdm.Series(data, dt), [value + 0.01 for value in start], 1000 * dt)
    assert found.agrees and "noise" not in found.scores["distribution"].finding
