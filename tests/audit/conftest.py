import warnings

import pytest


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings(action="error"):
        yield
