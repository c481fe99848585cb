import warnings

import pytest


@pytest.fixture
def silence():
    """Any warning that the test does not expect is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DeprecationWarning)  # Of TorchScript.
        yield
