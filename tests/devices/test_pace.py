import pytest

from torchcdm.analysis.sweeps.pace import TimedPace

FULL = 20_000  # Members that the imagined GPU runs side by side.


def last_chunk(seconds_of_one_member):
    pace = TimedPace(most=2**18)
    for _ in range(20):
        size, seconds = pace.size, seconds_of_one_member * max(1, pace.size / FULL)
        pace.note(size, seconds)
    return size, seconds


@pytest.mark.parametrize("seconds_of_one_member", [4, 10, 40])
def test_chunks_settle_at_about_a_minute(seconds_of_one_member):
    assert 30 < last_chunk(seconds_of_one_member)[1] < 90


def test_where_one_member_takes_longer_they_still_fill_the_gpu():
    assert FULL <= last_chunk(600)[0] < 4 * FULL
