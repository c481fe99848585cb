"""Where a flow is not smooth: the switches inside its field, and the resets of a `Hybrid`.

This package gives the functions that the engines need there, in torch and for any batch. A kernel
gets them by a trace of one member.
"""

from torchcdm.fields.jumps.places import Places
from torchcdm.fields.jumps.resets import Resets, with_resets
from torchcdm.fields.jumps.search import find_switches
from torchcdm.fields.jumps.surfaces import Jumps, Modes
from torchcdm.fields.jumps.switches import SwitchedField

__all__ = ["Jumps", "Modes", "Places", "Resets", "SwitchedField", "find_switches", "with_resets"]
