"""Advance by pieces that last a few seconds each, so that a run can be saved between them."""

import math
import time

from torchcdm.engines import Engine, Growth, Tangent
from torchcdm.engines.tangent import Tick

# A piece that lasts longer is given up, and later ones are cut to last about half as long. So only
# slow runs are cut at all, and the others have the same bits as with no checkpoint.
_LONGEST_SECONDS = 5.0
# The share of a piece that is taken to be done, if the engine has reported less.
_LEAST_SHARE = 1 / 64


class _TooSlow(Exception):
    def __init__(self, share: float) -> None:
        self.share = share


class Pacer:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._longest_span = math.inf
        self._patience = _LONGEST_SECONDS
        self._has_just_given_up = False

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick
    ) -> tuple[Tangent, Growth, float] | None:
        """Over the first part of the span, whose length is returned too. None if it gave up.

        `tick` hears the fraction of the whole span.
        """
        piece, began = self._piece_of(span), time.monotonic()

        def watch(fraction: float) -> None:
            tick(fraction * piece / span)
            is_late = time.monotonic() - began > self._patience
            if is_late and fraction < 1 and not self._has_just_given_up:
                raise _TooSlow(max(fraction, _LEAST_SHARE))

        try:
            state, growth = self._engine.advance(state, t, piece, watch)
        except _TooSlow as slow:
            self._longest_span, self._has_just_given_up = slow.share * piece / 2, True
            return None
        seconds = time.monotonic() - began
        if seconds > self._patience:  # Cutting did not help, as when one step is that slow.
            self._patience = 2 * seconds
        elif seconds < self._patience / 4 and piece < span:
            self._longest_span *= 2
        self._has_just_given_up = False
        return state, growth, piece

    def _piece_of(self, span: float) -> float:
        """The first of equal parts. Where the steps are fixed, it has a whole number."""
        parts = math.ceil(span / self._longest_span)
        if parts <= 1:
            return span
        steps = self._engine.system.problem.steps(self._engine.solver, span)
        if steps is None:
            return span / parts
        return span if steps == 1 else max(1, steps // parts) * span / steps
