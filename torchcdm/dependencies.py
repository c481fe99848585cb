"""Import the packages that add warning filters as they load, and take those filters out again.

torchdiffeq loads SciPy, and torch loads SymPy in its first backward pass. Loading them here, once,
means that no call of the library changes the filters, which all threads share.
"""

import importlib
import warnings

import torch  # noqa: F401  The filters that torch and NumPy set for themselves stay.

_ADD_FILTERS = ("torchdiffeq", "sympy")


def _import_without_filters(name: str) -> None:
    before = list(warnings.filters)
    importlib.import_module(name)
    filters = warnings.filters
    assert isinstance(filters, list)
    filters[:] = [entry for entry in filters if entry in before]


for _name in _ADD_FILTERS:
    _import_without_filters(_name)
