"""A reason not to trust the results of some members."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.audit.tally import with_tally
from torchcdm.errors import warn


@dataclass(frozen=True)
class Doubt:
    members: Tensor  # (B,), on the CPU: those in which it was found.
    reason: str  # The cause and the remedy, in whole sentences.
    harmless: bool = False  # The exponents are right. It only stands in the way of a verdict.

    @classmethod
    def about(
        cls, members: Tensor, size: int, reason: str, harmless: bool = False
    ) -> list["Doubt"]:
        """For a list of members' indices, which may be empty, in a batch of this size."""
        if not len(members):
            return []
        found = torch.zeros(size, dtype=torch.bool, device="cpu").index_fill(0, members, True)
        return [cls(found, reason, harmless)]

    def announce(self) -> None:
        if self.harmless:
            return
        found = self.members.nonzero()[:, 0].tolist()
        warn(with_tally(self.reason, len(found), found[0], self.members.shape))


def or_float64(dtype: torch.dtype) -> str:
    """The end of a remedy, for a run that could have been more precise."""
    return "" if dtype == torch.float64 else ", or float64"
