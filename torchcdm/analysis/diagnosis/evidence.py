"""All that is known of one member, and what follows from several pieces of it together."""

from dataclasses import dataclass
from functools import cached_property

from torchcdm.analysis.diagnosis.exponents import Exponents
from torchcdm.analysis.diagnosis.motion import Motion
from torchcdm.analysis.diagnosis.shapes import Shape
from torchcdm.problems import Problem

# Common chaotic attractors have a λ₁ above this share of their frequency. Rössler's has 0.07.
_WIDEST_MARGIN = 0.04
# Tangent vectors that only shear for so many radians leave no room for an exponent above 0.01 ω.
_LONG_SHEAR = 350


@dataclass(frozen=True)
class Evidence:
    """What the rules in `verdicts` decide on."""

    problem: Problem
    n: int
    autonomous: bool
    neutral_directions: int  # How many exponents must be zero while it keeps moving.
    angles: int  # How many of its variables go round and round.
    status: int
    stall: int  # A `Stall`, or 0.
    doubt: str | None  # Why the audit does not trust its numbers.
    has_enough_blocks: bool
    fails_sum_check: bool
    fails_zero_check: bool
    exponents: Exponents
    motion: Motion
    shape: Shape

    @cached_property
    def leading(self) -> Exponents:
        return self.exponents[0]

    @property
    def k(self) -> int:
        return len(self.exponents.value)

    def quote(self, i: int) -> str:
        return f"λ{i + 1} = {self.exponents.value[i]:.3g}"

    @property
    def decay_could_be_error(self) -> bool:
        """The leading vector shrinks late in the run, by no more than the solver could make it."""
        leading = self.leading
        from_solver = leading.solver_error * leading.duration / 2
        return bool(leading.shrinks_late and -leading.late_growth < from_solver)

    @property
    def shrinks_in_the_end(self) -> bool:
        """The leading vector does, whatever came before."""
        return bool(self.leading.shrinks_late and self.leading.final_growth < 0)

    @property
    def leading_positive_count(self) -> int:
        return int(self.exponents.is_positive.cumprod(0).sum())

    @property
    def second_may_be_positive(self) -> bool:
        """It exceeds shear, and more exponents lack a sign than the neutral directions explain."""
        after_neutral = 1 + self.neutral_directions
        if after_neutral >= self.k or self.exponents.is_negative[after_neutral]:
            return False
        return not self.exponents.is_within_shear[1]

    @property
    def rules_out_weak_chaos(self) -> bool:
        """Tangent vectors only shear, and for long enough that chaos would have shown."""
        leading = self.leading
        has_narrow_margin = leading.margin < _WIDEST_MARGIN * leading.frequency
        was_followed_far = self.shape.neutral_for * leading.frequency > _LONG_SHEAR
        return bool(leading.is_within_shear and (has_narrow_margin or was_followed_far))

    @property
    def has_room_for_a_torus(self) -> bool:
        """Where the orbit's own direction takes one zero exponent, a torus needs another.

        By the Poincaré–Bendixson theorem it also needs three variables, unless two are angles.
        """
        neutral = self.neutral_directions
        if not neutral:
            return True
        if self.n < 3 and self.angles < 2:
            return False
        return self.k <= neutral or not self.exponents.is_negative[neutral]
