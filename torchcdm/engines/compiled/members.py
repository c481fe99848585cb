"""Each member's parameters and inputs, as a kernel reads them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.fields import System

# The kernel reads inputs of these dtypes where they are. Any others are converted to float32.
_C_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "long long",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "signed char",
    torch.uint8: "unsigned char",
    torch.bool: "unsigned char",
}


def input_type(system: System) -> str:
    return "float" if system.inputs is None else _C_TYPES.get(system.inputs.dtype, "float")


@dataclass(frozen=True)
class Members:
    params: Tensor  # (B, p)
    inputs: Tensor  # (T, B or 1, m), with any strides.
    rows: Tensor | None = None  # Each member's place in `inputs`, if it is not its index.

    @classmethod
    def of(cls, system: System, x: Tensor) -> "Members":
        columns = [values.reshape(len(x), -1) for values in system.params.values()]
        params = torch.cat([x.new_zeros(len(x), 0), *columns], 1)
        if system.inputs is None:
            return cls(params, x.new_zeros(0, 1, 0))
        inputs = system.inputs.resolve_neg()
        inputs = inputs if inputs.ndim == 3 else inputs[..., None]
        if inputs.dtype not in _C_TYPES:
            is_shared = inputs.stride(1) == 0 and not inputs.requires_grad
            inputs = (inputs[:, :1] if is_shared else inputs).float()
        return cls(params, inputs, system.input_rows)

    @property
    def input_offsets(self) -> Tensor:
        """(B,): where each member's entries begin within one step of `inputs`."""
        rows = self.rows
        rows = torch.arange(len(self.params), device=self.params.device) if rows is None else rows
        return rows * (self.inputs.stride(1) if self.inputs.shape[1] > 1 else 0)

    def during(self, first: int, steps: int) -> "Members":
        """With the inputs of these steps alone, and a row of them for each member."""
        inputs = self.inputs[first : first + steps]
        if self.rows is not None and inputs.shape[1] > 1:
            inputs = inputs[:, self.rows]
        return Members(self.params, inputs.expand(-1, len(self.params), -1))
