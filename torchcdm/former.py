"""The modules that earlier releases had, so that objects which users pickled with them still load.

A pickle names each class by its module. These stand-ins hold nothing but the way to its new place.
"""

import importlib
import sys
from types import ModuleType


class Placeholder:
    """Stands for a private class or function that is gone. It only holds the pickled attributes."""


_GONE = "torchcdm.former:Placeholder"


def _moved(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names}


# From a former module, to where each of its names is now, as "module:name".
_MOVES = {
    "torchcdm.analysis.diagnosis.survey": {"Orbit": "torchcdm.analysis.diagnosis.orbits:Orbit"},
    "torchcdm.bases": _moved("torchcdm.density", "LocalSpectrum", "local_spectrum"),
    "torchcdm.dynamics": {
        **_moved("torchcdm.density", "density_derivative"),
        **dict.fromkeys(("Dynamics", "linear", "rotation", "stretch"), _GONE),
    },
    "torchcdm.evolution": _moved(
        "torchcdm.density", "DensityEvolution", "DensityPath", "FrameEvolution", "FramePath"
    ),
    "torchcdm.regularizer.settings": {"Settings": _GONE},
    "torchcdm.states": _moved(
        "torchcdm.density",
        *("entropy", "expect", "maximally_mixed", "pure_state", "purity", "split", "volume"),
    ),
    "torchcdm.engines.solver": {"Solver": "torchcdm.methods.solver:Solver"},
}


class _Former(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _MOVES[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, present_name = _MOVES[self.__name__][name].partition(":")
        return getattr(importlib.import_module(module), present_name)


sys.modules.update({name: _Former(name) for name in _MOVES})
