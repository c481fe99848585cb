"""torch's batched eigenproblems, in parts. CUDA's solvers are reported to fail on large batches."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

_MOST_MATRICES = 2**14


def eigh(matrices: Tensor, UPLO: str = "L") -> tuple[Tensor, Tensor]:
    values, vectors = _in_parts(partial(torch.linalg.eigh, UPLO=UPLO), matrices)
    return values, vectors


def eig(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _in_parts(torch.linalg.eig, matrices)
    return values, vectors


def eigvalsh(matrices: Tensor) -> Tensor:
    return _values(torch.linalg.eigvalsh, matrices)


def eigvals(matrices: Tensor) -> Tensor:
    return _values(torch.linalg.eigvals, matrices)


def svdvals(matrices: Tensor) -> Tensor:
    return _values(torch.linalg.svdvals, matrices)


def _values(solve: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    (values,) = _in_parts(lambda part: (solve(part),), matrices)
    return values


def _in_parts(
    solve: Callable[[Tensor], tuple[Tensor, ...]], matrices: Tensor
) -> tuple[Tensor, ...]:
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return solve(matrices)
    solved = map(solve, matrices.flatten(0, -3).split(_MOST_MATRICES))
    return tuple(torch.cat(parts).unflatten(0, batch) for parts in zip(*solved, strict=True))
