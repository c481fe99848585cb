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
    input_offsets: Tensor  # (B,): where each member's entries begin within one step of `inputs`.

    @classmethod
    def of(cls, system: System, x: Tensor) -> "Members":
        columns = [values.detach().reshape(len(x), -1) for values in system.params.values()]
        params = torch.cat([x.new_zeros(len(x), 0), *columns], 1)
        if system.inputs is None:
            return cls(params, x.new_zeros(0, 1, 0), x.new_zeros(0, dtype=torch.int64))
        inputs = system.inputs.detach().resolve_neg()
        inputs = inputs if inputs.ndim == 3 else inputs[..., None]
        shared = inputs.stride(1) == 0
        inputs = inputs[:, :1] if shared else inputs
        inputs = inputs if inputs.dtype in _C_TYPES else inputs.float()
        rows = system.input_rows
        rows = torch.arange(len(x), device=x.device) if rows is None else rows
        return cls(params, inputs, rows * (0 if shared else inputs.stride(1)))
