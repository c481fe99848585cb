"""Room for the crossings that a kernel finds."""

import ctypes

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdm.engines.compiled import job as c
from torchcdm.engines.events import Crossings
from torchcdm.engines.tangent import Tangent

# A member gets room for so many times the crossings of its last run, and for so many more.
_ROOM_TO_GROW = 2
_SPARE_ROOM = 8


class CrossingLog:
    """Each member has places of its own, so no thread waits for another."""

    def __init__(self, room: Tensor, state: Tangent) -> None:
        """`room` (B,) is the number of places for each member."""
        self._room = room
        self._first = pad(room.cumsum(0), (1, 0))
        self.counts = torch.zeros_like(room)
        places = int(self._first[-1])
        self._t = state.control.new_empty(places)
        self._x = state.x.new_empty(places, state.x.shape[1])
        self._event = room.new_empty(places)

    @classmethod
    def expecting(cls, counts: Tensor | None, state: Tangent) -> "CrossingLog":
        """For a run like one that had these counts, if there was one."""
        counts = torch.zeros_like(state.status) if counts is None else counts
        return cls(_ROOM_TO_GROW * counts + _SPARE_ROOM, state)

    def addresses(self) -> ctypes.Structure:
        arrays = (self._first, self.counts, self._t, self._x, self._event)
        return c.CrossingLog(*(array.data_ptr() for array in arrays))

    @property
    def is_complete(self) -> bool:
        return bool((self.counts <= self._room).all())

    def crossings(self) -> Crossings:
        member = torch.repeat_interleave(self.counts)
        unused_before = self._first[:-1] - (self.counts.cumsum(0) - self.counts)
        places = torch.arange(len(member), device=member.device) + unused_before[member]
        return Crossings(self._t[places], self._x[places], member, self._event[places])
