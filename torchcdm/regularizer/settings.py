"""What a regulariser measures, and what it aims for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import integer, number, one_of, positive

PENALTIES = ("stretch", "contraction", "transverse", "volume", "ftle", "spectrum")
_OVER_TIME = ("ftle", "spectrum")

TargetLike = float | Tensor | np.ndarray | Sequence[float | Tensor]
Target = float | Tensor | tuple[float | Tensor, ...]


@dataclass(frozen=True)
class Settings:
    """Checked against each other. A target that is a tensor stays the user's own tensor."""

    penalty: str
    target: Target
    horizon: float | None
    transient: float
    k: int | None
    probes: int | None

    @classmethod
    def parse(
        cls,
        penalty: str,
        target: TargetLike,
        horizon: float | None,
        transient: float,
        k: int | None,
        probes: int | None,
    ) -> "Settings":
        settings = cls(
            penalty=one_of("penalty", penalty, PENALTIES),
            target=_read_target(target, penalty),
            horizon=_read_horizon(horizon, penalty),
            transient=positive("transient", transient, or_zero=True),
            k=None if k is None else integer("k", k),
            probes=None if probes is None else integer("probes", probes),
        )
        if k != 1 and penalty != "spectrum":
            raise ValueError(f"k counts the exponents of 'spectrum'. {penalty!r} has none: drop k.")
        if settings.k is not None:
            settings.require_targets(settings.k)
        return settings

    @property
    def span(self) -> float:
        """The horizon, which is zero for a penalty that is measured at one instant."""
        return self.horizon or 0.0

    def require_targets(self, k: int) -> None:
        if self.penalty != "spectrum" or not _is_list(self.target):
            return
        assert not isinstance(self.target, float)
        if len(self.target) != k:
            raise ValueError(
                f"target has {len(self.target)} entries, but there are k={k} exponents. Pass "
                f"k={len(self.target)}, or one target for each exponent, or one number for all."
            )

    def present_target(self, like: Tensor) -> Tensor:
        """The target as it is now, with its graph: a scalar, or (k,)."""
        target = _read_target(self.target, self.penalty)  # A tensor may have changed in place.
        if isinstance(target, tuple):
            return torch.stack([_scalar(entry, like) for entry in target])
        if isinstance(target, Tensor) and self.penalty == "spectrum":
            return target.to(like)
        return _scalar(target, like)


def _scalar(value: float | Tensor, like: Tensor) -> Tensor:
    return value.to(like).reshape(()) if isinstance(value, Tensor) else like.new_tensor(value)


def _is_list(target: object) -> bool:
    if isinstance(target, Tensor | np.ndarray):
        return target.ndim > 0
    return isinstance(target, list | tuple)


def _read_target(target: TargetLike, penalty: str) -> Target:
    if penalty == "spectrum" and _is_list(target):
        assert not isinstance(target, float)
        if not isinstance(target, Tensor):
            return tuple(_read_number("each target", entry) for entry in target)
        for entry in target.tolist():
            number("each target", entry)
        return target
    value = _read_number("target", target)
    if value and penalty == "stretch":
        raise ValueError(
            f"'stretch' has no target, but got target={number('target', value):g}. To bound the "
            "rate of stretching, use 'contraction'."
        )
    return value


def _read_number(name: str, value: object) -> float | Tensor:
    checked = number(name, value)
    return value if isinstance(value, Tensor) else checked


def _read_horizon(horizon: float | None, penalty: str) -> float | None:
    if horizon is None and penalty in _OVER_TIME:
        raise ValueError(
            f"{penalty!r} needs a horizon: the time, or the steps of a Map, to measure growth over."
        )
    if horizon is not None and penalty not in _OVER_TIME:
        raise ValueError(
            f"{penalty!r} is measured at one instant, so it has no use for horizon={horizon!r}. "
            "Drop it, or use 'ftle' or 'spectrum'."
        )
    return None if horizon is None else positive("horizon", horizon)
