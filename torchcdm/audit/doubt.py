"""A reason not to trust the results of some members."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.errors import warn


@dataclass(frozen=True)
class Doubt:
    members: Tensor  # (B,), on the CPU: those in which it was found.
    reason: str  # The cause and the remedy, in whole sentences.
    harmless: bool = False  # The exponents are right. It only stands in the way of a verdict.

    @classmethod
    def about(cls, members: Tensor, size: int, reason: str) -> list["Doubt"]:
        """For a list of members' indices, which may be empty."""
        found = torch.zeros(size, dtype=torch.bool, device="cpu").index_fill(0, members, True)
        return [cls(found, reason)] if len(members) else []

    def announce(self) -> None:
        if self.harmless:
            return
        found, size = self.members.nonzero()[:, 0].tolist(), len(self.members)
        where = f" This was found in {len(found)} of {size} members, first at index {found[0]}."
        warn(self.reason + where if size > 1 else self.reason)
