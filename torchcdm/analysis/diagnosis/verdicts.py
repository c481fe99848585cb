"""From the evidence about one member to its verdict. Where it is not enough: `undecided`."""

from dataclasses import dataclass

from torchcdm.analysis.diagnosis.recurrence import Shape
from torchcdm.status import Status

Verdict = tuple[str, str]  # With its reason.

# Tangent vectors that only shear for so many radians leave no room for an exponent above 0.01 ω.
_LONG_REGULAR = 350

_FINER = "Try a smaller dt or rtol, or float64"
_MIXED = " The exponents include the approach: try a longer transient."


@dataclass(frozen=True)
class Case:
    """One member. The lists are over its exponents; `Signs` and `Motion` define the flags."""

    status: int
    n: int
    discrete: bool
    autonomous: bool
    brief: bool
    doubt: str | None  # Why its numbers cannot be trusted.
    frequency: float
    angles: int  # How many of its variables go round and round.
    exponents: list[float]
    margin: list[float]
    positive: list[bool]
    negative: list[bool]
    rising: list[bool]
    regular: list[bool]
    sharp: list[bool]
    fading: list[bool]
    damped: list[bool]
    ended: list[bool]
    still: bool
    slowing: bool
    creeping: bool
    growing: bool
    unstable: bool
    escaped: bool
    adds_up: bool
    lacks_zero: bool
    shape: Shape

    def quote(self, i: int) -> str:
        return f"λ{i + 1} = {self.exponents[i]:.3g}"


def decide(case: Case) -> Verdict:
    """The first rule that applies."""
    if case.status == Status.DIVERGED:
        return "diverged", (
            "The state blew up, or left the domain of the field. With a fixed step, check that a "
            "smaller dt does the same."
        )
    if case.status == Status.STALLED:
        return _undecided(
            "The step size collapsed, as at a singularity, on a sliding surface or in a very stiff "
            "system. Try another start, or smooth the field."
        )
    if case.doubt:
        return _undecided(case.doubt)
    if case.brief:
        return _undecided("The run has too few steps to judge. Try a longer duration.")
    if case.escaped and case.growing:
        hint = "" if case.discrete else " If the field gives the next state, mark it as a map."
        return (
            "diverged",
            f"The state grew over 10⁸-fold, and was still growing exponentially.{hint}",
        )
    if not case.adds_up:
        return _undecided(f"The exponents do not add up to the mean of Tr A. {_FINER}.")
    if case.shape.period and not case.discrete and case.regular[0] and not case.lacks_zero:
        return _regular(case)
    repeats = case.discrete and case.shape.period == 1
    if case.still or repeats or (case.slowing and case.autonomous):
        return _at_rest(case)
    if case.creeping:
        return "fixed point", (
            "The motion dies out as a power of time, on the way to an equilibrium that does not "
            f"repel. That is why {case.quote(0)} is so near zero."
        )
    if case.growing:
        return _undecided(
            "The motion was still growing exponentially, which is instability and not chaos. Try "
            "a longer duration and transient, to see whether it settles or diverges."
        )
    if case.lacks_zero:
        return _undecided(
            "An autonomous flow that keeps moving has a zero exponent, but none was found. Try a "
            "longer transient, or a smaller dt or rtol."
        )
    if case.positive[0]:
        return _expanding(case)
    if case.negative[0] and not case.autonomous:
        return _driven(case)
    return _regular(case)


def _undecided(reason: str) -> Verdict:
    return "undecided", reason


def _at_rest(case: Case) -> Verdict:
    if case.rising[0] or case.unstable:
        return _undecided(
            "The state rests at an equilibrium from which neighbours depart. Try a start beside it."
        )
    if case.damped[0]:
        return _undecided(f"The motion dies out, but the solver's error could do that. {_FINER}.")
    if case.negative[0]:
        return "fixed point", f"The motion dies out, and {case.quote(0)} is negative."
    if case.ended[0] or case.fading[0]:
        return "fixed point", f"The motion dies out, and in the end so do perturbations.{_MIXED}"
    return "fixed point", (
        f"The state is at rest. {case.quote(0)} cannot be told from zero, so neighbours need not "
        "approach it."
    )


def _expanding(case: Case) -> Verdict:
    if case.shape.period:
        return _undecided(
            f"{case.quote(0)} is positive, but the orbit ends on a cycle of period "
            f"{case.shape.period:.5g}. Try a start beside this one, or a longer transient."
        )
    k, count = len(case.exponents), [*case.positive, False].index(False)
    if count > 1:
        return "hyperchaotic", (
            f"{'At least ' * (count == k < case.n)}{count} exponents are positive: "
            f"{case.quote(count - 1)}, where a zero one could reach {case.margin[count - 1]:.2g}."
        )
    reason = f"{case.quote(0)} is positive, where a zero exponent could reach {case.margin[0]:.2g}."
    # A flow's own direction accounts for one exponent with no sign. A further one may be positive.
    second = 1 + (case.autonomous and not case.discrete)
    if k == 1 < case.n:
        reason += " Try k=2 or more to test for hyperchaos."
    elif second < k and not case.negative[second] and not case.regular[1]:
        reason += " A longer run may show that λ2 is positive too."
    return "chaotic", reason


def _driven(case: Case) -> Verdict:
    if case.slowing:
        return _undecided(
            f"{case.quote(0)} is negative, but the motion is still dying out. Try a longer "
            "duration, to see whether the drive keeps any alive."
        )
    return "entrained", (
        f"The state keeps moving, but {case.quote(0)} is negative: it forgets its start and "
        "follows the drive."
    )


def _regular(case: Case) -> Verdict:
    shape, top = case.shape, case.quote(0)
    if shape.period:
        period = f"{shape.period:.0f} steps" if case.discrete else f"{shape.period:.5g}"
        closes = f"The orbit closes with period {period}"
        if case.ended[0]:
            return "periodic", f"{closes}.{_MIXED}"
        if case.regular[0]:
            sign = "negative" if case.negative[0] else f"within {case.margin[0]:.2g} of zero"
            return "periodic", f"{closes}, and {top} is {sign}."
    if case.ended[0]:
        return _undecided(
            "Tangent vectors stopped growing before the end, as after transient chaos. Try a "
            "longer transient and duration."
        )
    if case.negative[0]:
        return _undecided(
            f"{top} is negative, but the orbit has neither stopped nor closed. Try a longer "
            "transient."
        )
    one_zero = (case.n < 3 and case.angles < 2) or any(case.negative[1:2])
    cycle_only = case.autonomous and not case.discrete and one_zero
    sharp = case.sharp[0] or shape.neutral_for * case.frequency > _LONG_REGULAR
    if shape.torus and case.regular[0] and sharp and not cycle_only:
        return "quasi-periodic", (
            f"{top} is within {case.margin[0]:.2g} of zero, and the orbit's averages converge as "
            f"on a torus. It has no period below {shape.open_for:.3g}."
        )
    return _undecided(
        f"{top} has no clear sign (a zero exponent could reach {case.margin[0]:.2g}), and the "
        "orbit has not settled on a point, a cycle or a torus. Try ten times the duration."
    )
