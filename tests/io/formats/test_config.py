from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcdm.io.formats.config import Config, read_config

SAMPLE = (Path(__file__).parents[2] / "samples" / "config_v1.toml").read_text()
BASE = 'system = "Lorenz"\nx0 = [1, 1, 20]\nduration = 10\n'
SWEEP = BASE + 'job = "sweep"\n[grid]\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "job.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(path)

    return read


def test_a_range_includes_both_ends(read):
    axes = read(SWEEP + "rho = {start = 1, stop = 2, count = 3}\nsigma = [10, 16]").axes()
    assert list(axes.items()) == [("rho", [1, 1.5, 2]), ("sigma", [10, 16])]


@pytest.mark.parametrize(
    "saved",
    [
        BASE.encode("utf-8-sig"),
        BASE.encode("utf-16"),
        BASE.replace("\n", "\r"),
        BASE.replace(" ", "\u00a0"),
        f"# Rössler's neighbour\n{BASE}".encode("cp1252"),
        f"```toml\n{BASE}```",
    ],
)
def test_the_editor_does_not_matter(read, saved):
    assert read(saved) == read(BASE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("duration", "duraton"), "'duraton' is not known. Did you mean 'duration'"),
        (BASE.replace("10", "-10"), "duration must be greater than 0, but got -10"),
        (BASE.replace("10", "nan"), "duration must be a finite number, but got nan"),
        (BASE.replace("10", "true"), "duration must be a number, but got True"),
        (BASE.replace("10", "10,5"), "line 3.*decimal point"),
        (BASE.replace('"', ""), "line 1.*Text goes in quotes"),
        (BASE + 'weights = "C:\\Users\\w.pt"', "line 4.*forward slashes"),
        ((BASE + 'weights = "é.pt"').encode("cp1252"), "line 4.*UTF-8"),
        (BASE + "k = 1.5", "k must be an integer, but got 1.5"),
        (BASE + 'job = "swep"', "job must be 'spectrum', 'diagnose' or 'sweep'"),
        (BASE + "version = 2\nnew_key = 1", "version 2.*Upgrade"),
        (BASE + "[grid]\nrho = [1]", 'need job = "sweep"'),
        ("[args]\n" + BASE, r"'system' is inside \[args\]"),
        (SWEEP, r"needs a \[grid\]"),
        (SWEEP + "rho = 3", "grid.rho must be a list of numbers or"),
        (SWEEP + "rho = []", "grid.rho must be a list of numbers or"),
        (SWEEP + 'rho = [1, "2"]', "grid.rho.1 must be a number, but got '2'"),
        (SWEEP + "rho = {start = 1, stop = 2}", "'grid.rho.count' is missing"),
        (SWEEP + "rho = {start = 1, stp = 2, count = 3}", "Did you mean 'stop'"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def assert_read_or_explained(read, content):
    try:
        config = read(content)
    except ValueError as error:
        assert "job.toml" in str(error) and "\n" not in str(error)
    else:
        assert config.duration > 0 and all(config.axes().values())


@settings(max_examples=300)
@given(st.integers(0, len(SAMPLE)), st.integers(0, 9), st.binary(max_size=4))
def test_a_mangled_config_gives_a_job_or_a_clear_error(read, at, cut, new):
    assert_read_or_explained(read, SAMPLE[:at].encode() + new + SAMPLE[at + cut :].encode())


@settings(max_examples=300)
@given(
    st.sampled_from([*Config.model_fields, "gamma"]),
    st.recursive(
        st.sampled_from(["0", "-1", "1e400", "9" * 400, "nan", "true", '""', '"a"', "2024-01-01"]),
        lambda inner: inner.map("[{}]".format) | inner.map("{{start = {}}}".format),
        max_leaves=3,
    ),
)
def test_any_value_under_any_key_gives_a_job_or_a_clear_error(read, key, value):
    lines = [line for line in SAMPLE.splitlines() if not line.startswith(f"{key} =")]
    lines.insert(len(lines) if key == "gamma" else 0, f"{key} = {value}")
    assert_read_or_explained(read, "\n".join(lines))
