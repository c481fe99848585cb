"""Floquet multipliers by a periodic Schur form, which keeps the small ones.

A frame Q is carried round the cycle, and comes back as Q′ with the triangular growth R. In the
basis Q the monodromy matrix is WR, with W = QᵀQ′. Lap by lap W falls into blocks, one for each
group of multipliers of similar size, and each block's multipliers come from that block alone.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchcdm.analysis.structures.shooting import Loops, Shooting
from torchcdm.engines.orthonormal import random_frame

# A block is used as it is once its multipliers span no more than so many e-folds, which cost three
# digits. A wider one splits by about that much in each lap.
_WIDEST_BLOCK = 7.0
_MOST_LAPS = 64
# Entries of W that are within so many tolerances of zero are the solver's error.
_NEGLIGIBLE_TOLERANCES = 1000


def log_multipliers(shooting: Shooting, loops: Loops, tolerance: float) -> Tensor:
    """ln μ, (B, n) in complex128 on the CPU, by falling real part."""
    x = loops.nodes[:, 0]
    start = shooting.start(x)
    state = replace(start, frame=random_frame(x.shape[1], x.shape[1], 0, x).expand_as(start.frame))
    engine = shooting.engine(state, loops.pace)
    for _ in range(_MOST_LAPS):
        first_frame, growths = state.frame, []
        state = replace(state, coefficients=start.coefficients)
        for node, (t, span) in zip(loops.nodes.unbind(1), shooting.segments, strict=True):
            state, growth = engine.advance(replace(state, x=node.contiguous()), t, span)
            growths.append(growth.packed)
        growth = replace(growth, packed=torch.stack(growths).sum(0).cpu().double())
        turns = (first_frame.mT @ state.frame).cpu().double()
        blocks = [_blocks(turn, _NEGLIGIBLE_TOLERANCES * tolerance) for turn in turns]
        if not any(map(_has_wide_block, growth.logs, blocks)):
            break

    # A step that flattens a column shows a multiplier of zero, which only a map can have.
    is_zero = shooting.system.problem.true_collapses(growth.lost) > 0
    logs = growth.logs.masked_fill(is_zero, -torch.inf)
    parts = zip(turns, state.coefficients.cpu().double(), growth.scales, logs, blocks, strict=True)
    values = torch.stack([_of_member(*part) for part in parts])
    values = values.gather(1, values.imag.argsort(dim=1, descending=True, stable=True))
    return values.gather(1, values.real.argsort(dim=1, descending=True, stable=True))


def _blocks(turn: Tensor, negligible: float) -> list[slice]:
    """W is cut wherever the corner below and to the left is negligible."""
    corners = turn.abs().flip(0).cummax(0).values.flip(0).cummax(1).values.diagonal(-1)
    cuts = (corners <= negligible).nonzero()[:, 0] + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(turn)])]


def _has_wide_block(logs: Tensor, blocks: list[slice]) -> bool:
    return any(logs[block].max() - logs[block].min() > _WIDEST_BLOCK for block in blocks)


def _of_member(
    turn: Tensor, coefficients: Tensor, scales: Tensor, logs: Tensor, blocks: list[slice]
) -> Tensor:
    """R is held as unit columns and the logarithms of their scales. `logs` are its diagonal's."""
    parts = []
    for block in blocks:
        own_logs, columns = logs[block], coefficients[block, block]
        peak = own_logs.max()
        growth = columns.sign() * (columns.abs().log() + scales[block] - peak).exp()
        growth = growth.triu(1).nan_to_num(0, 0, 0) + (own_logs - peak).exp().nan_to_num(1).diag()
        values = torch.linalg.eigvals(turn[block, block].nan_to_num(0) @ growth)
        parts.append(torch.complex(values.abs().log() + peak, values.angle()))
    return torch.cat(parts)
