"""The short tables that results print as."""

from collections.abc import Callable

import torch

from torchcdm.fields.layout import State

# A printed result stays within a screen: so many rows, and so many variables of a state.
_PRINTED_ROWS = 10
_PRINTED_VARIABLES = 3
_NEGLIGIBLE = 1e-12  # Beside the largest entry of a column of states. It is printed as 0.


def listed(headings: list[str], row: Callable[[int], list[str]], count: int) -> list[str]:
    """A line for each of the first rows."""
    if not count:
        return []
    rows = [headings, *map(row, range(min(count, _PRINTED_ROWS)))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows]
    if count > _PRINTED_ROWS:
        lines.append(f"  ... and {count - _PRINTED_ROWS} more")
    return lines


def format_state(states: State, index: int) -> str:
    """The first variables of one of the states (m, ...)."""
    parts = states if isinstance(states, tuple) else (states,)
    flat = torch.cat([part.reshape(len(part), -1) for part in parts], 1)
    shown = flat[:, :_PRINTED_VARIABLES]
    is_negligible = shown[index].abs() < _NEGLIGIBLE * shown.nan_to_num(0).abs().amax(0)
    values = [f"{value:z.5g}" for value in shown[index].masked_fill(is_negligible, 0).tolist()]
    return f"({', '.join(values + ['...'] * (flat.shape[1] > _PRINTED_VARIABLES))})"


def format_complex(value: complex) -> str:
    return f"{value.real:z.6g} ± {abs(value.imag):.6g}i" if value.imag else f"{value.real:z.6g}"
