"""From the evidence about one member to its verdict. Where it is not enough: `undecided`.

Each rule gives a verdict, or None if it does not apply. `_RULES` has their order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchcdm.analysis.diagnosis.evidence import Evidence
from torchcdm.status import STALL_REASONS, Stall, Status

_TRY_FINER = "Try a smaller dt or rtol, or float64."
_INCLUDES_APPROACH = "The exponents include the approach: try a longer transient."


class Verdict(NamedTuple):
    name: str
    reason: str


def decide(evidence: Evidence) -> Verdict:
    """By the first rule that applies."""
    for rule in _RULES[evidence.problem.name]:
        if verdict := rule(evidence):
            return verdict
    return _regular_verdict(evidence)


def _undecided(reason: str) -> Verdict:
    return Verdict("undecided", reason)


# Runs whose numbers mean nothing.


def _if_run_is_unsound(evidence: Evidence) -> Verdict | None:
    if evidence.status == Status.DIVERGED:
        return Verdict(
            "diverged",
            "The state blew up, or left the domain of the field. With a fixed step, check that a "
            "smaller dt does the same.",
        )
    if evidence.stall:
        reason = STALL_REASONS[Stall(evidence.stall)]
        return _undecided(f"The run stalled: {reason}. Try another start, or smooth the jump.")
    if evidence.status == Status.STALLED:
        return _undecided(
            "The step size collapsed, as at a singularity, on a sliding surface or in a very stiff "
            "system. Try another start, smooth the field, or use method='stiff'."
        )
    if evidence.doubt:
        return _undecided(evidence.doubt)
    if not evidence.has_enough_blocks:
        return _undecided("The run has too few steps to judge. Try a longer duration.")
    return None


def _if_sum_is_wrong(evidence: Evidence) -> Verdict | None:
    if not evidence.fails_sum_check:
        return None
    return _undecided(f"The exponents do not add up to the mean of Tr A. {_TRY_FINER}")


def _if_zero_is_missing(evidence: Evidence) -> Verdict | None:
    if not evidence.fails_zero_check:
        return None
    return _undecided(
        "An autonomous flow that keeps moving has a zero exponent, but none was found. Try a "
        "longer transient, or a smaller dt or rtol."
    )


# Motion that grows.


def _if_diverging(evidence: Evidence, hint: str = "") -> Verdict | None:
    if not (evidence.motion.has_grown_vastly and evidence.motion.grows_exponentially):
        return None
    reason = f"The state grew over 10⁸-fold, and was still growing exponentially. {hint}"
    return Verdict("diverged", reason.rstrip())


def _if_still_growing(evidence: Evidence) -> Verdict | None:
    if not evidence.motion.grows_exponentially:
        return None
    return _undecided(
        "The motion was still growing exponentially, which is instability and not chaos. Try "
        "a longer duration and transient, to see whether it settles or diverges."
    )


# Motion that dies out.


def _if_at_rest(evidence: Evidence) -> Verdict | None:
    """A drive may revive motion that is only decaying."""
    is_settling = evidence.autonomous and evidence.motion.decays_exponentially
    return _resting_verdict(evidence) if evidence.motion.has_stopped or is_settling else None


def _if_every_step_repeats(evidence: Evidence) -> Verdict | None:
    return _resting_verdict(evidence) if evidence.shape.period == 1 else None


def _if_settling_slowly(evidence: Evidence) -> Verdict | None:
    if not evidence.motion.approaches_as_a_power:
        return None
    return Verdict(
        "fixed point",
        "The motion dies out as a power of time, on the way to an equilibrium that does not "
        f"repel. That is why {evidence.quote(0)} is so near zero.",
    )


def _resting_verdict(evidence: Evidence) -> Verdict:
    leading = evidence.leading
    if leading.is_still_growing or evidence.motion.last_state_repels:
        return _undecided(
            "The state rests at an equilibrium from which neighbours depart. Try a start beside it."
        )
    if evidence.decay_could_be_error:
        return _undecided(
            f"The motion dies out, but the solver's error could do that. {_TRY_FINER}"
        )
    if leading.is_negative:
        reason = f"The motion dies out, and {evidence.quote(0)} is negative."
    elif leading.has_stopped_growing or evidence.shrinks_in_the_end:
        reason = f"The motion dies out, and in the end so do perturbations. {_INCLUDES_APPROACH}"
    else:
        reason = (
            f"The state is at rest. {evidence.quote(0)} cannot be told from zero, so neighbours "
            "need not approach it."
        )
    return Verdict("fixed point", reason)


# Motion that goes on.


def _if_chaotic(evidence: Evidence) -> Verdict | None:
    if not evidence.leading.is_positive:
        return None
    if evidence.shape.period:
        return _undecided(
            f"{evidence.quote(0)} is positive, but the orbit ends on a cycle of period "
            f"{evidence.shape.period:.5g}. Try a start beside this one, or a longer transient."
        )
    count = evidence.leading_positive_count
    margin = evidence.exponents.margin[count - 1]
    if count > 1:
        may_be_more = count == evidence.k < evidence.n
        how_many = f"At least {count}" if may_be_more else str(count)
        return Verdict(
            "hyperchaotic",
            f"{how_many} exponents are positive: {evidence.quote(count - 1)}, where a zero one "
            f"could reach {margin:.2g}.",
        )
    reason = f"{evidence.quote(0)} is positive, where a zero exponent could reach {margin:.2g}."
    if evidence.k == 1 < evidence.n:
        reason += " Try k=2 or more to test for hyperchaos."
    elif evidence.second_may_be_positive:
        reason += " A longer run may show that λ2 is positive too."
    return Verdict("chaotic", reason)


def _if_entrained(evidence: Evidence) -> Verdict | None:
    if evidence.autonomous or not evidence.leading.is_negative:
        return None
    if evidence.motion.decays_exponentially:
        return _undecided(
            f"{evidence.quote(0)} is negative, but the motion is still dying out. Try a longer "
            "duration, to see whether the drive keeps any alive."
        )
    return Verdict(
        "entrained",
        f"The state keeps moving, but {evidence.quote(0)} is negative: it forgets its start and "
        "follows the drive.",
    )


def _if_plainly_a_cycle(evidence: Evidence) -> Verdict | None:
    """This comes before the speed, which misleads for a cycle that lingers beside a saddle."""
    if evidence.shape.period and evidence.leading.is_within_shear and not evidence.fails_zero_check:
        return _regular_verdict(evidence)
    return None


def _regular_verdict(evidence: Evidence) -> Verdict:
    """For an orbit that keeps moving, and whose λ₁ is not positive."""
    leading, shape, quoted = evidence.leading, evidence.shape, evidence.quote(0)
    near_zero = f"within {leading.margin:.2g} of zero"
    if shape.period:
        closes = f"The orbit closes with period {evidence.problem.describe_span(shape.period)}"
        if leading.has_stopped_growing:
            return Verdict("periodic", f"{closes}. {_INCLUDES_APPROACH}")
        if leading.is_within_shear:
            sign = "negative" if leading.is_negative else near_zero
            return Verdict("periodic", f"{closes}, and {quoted} is {sign}.")
    if leading.has_stopped_growing:
        return _undecided(
            "Tangent vectors stopped growing before the end, as after transient chaos. Try a "
            "longer transient and duration."
        )
    if leading.is_negative:
        return _undecided(
            f"{quoted} is negative, but the orbit has neither stopped nor closed. Try a longer "
            "transient."
        )
    if shape.is_torus and evidence.rules_out_weak_chaos and evidence.has_room_for_a_torus:
        return Verdict(
            "quasi-periodic",
            f"{quoted} is {near_zero}, and the orbit's averages converge as on a torus. It has no "
            f"period below {shape.open_for:.3g}.",
        )
    return _undecided(
        f"{quoted} has no clear sign (a zero exponent could reach {leading.margin:.2g}), and the "
        "orbit has not settled on a point, a cycle or a torus. Try ten times the duration."
    )


# Motion under noise.


def _if_at_rest_under_noise(evidence: Evidence) -> Verdict | None:
    if not evidence.motion.decays_exponentially:
        return None
    if evidence.leading.is_negative:
        return Verdict(
            "fixed point",
            f"The motion dies out, at a state where the noise vanishes too, and "
            f"{evidence.quote(0)} is negative.",
        )
    return _undecided(
        f"The state rests where the drift and the noise vanish, but {evidence.quote(0)} is not "
        "clearly negative. Try a start beside it, or a longer duration."
    )


def _verdict_under_noise(evidence: Evidence) -> Verdict:
    """For an orbit that keeps moving, and whose λ₁ is not positive."""
    if evidence.leading.is_negative:
        return Verdict(
            "entrained",
            f"The state keeps moving, but {evidence.quote(0)} is negative: nearby orbits under the "
            "same noise converge.",
        )
    return _undecided(
        f"{evidence.quote(0)} has no clear sign (a zero exponent could reach "
        f"{evidence.leading.margin:.2g}). Try ten times the duration."
    )


_RULES: dict[str, tuple[Callable[[Evidence], Verdict | None], ...]] = {
    "flow": (
        _if_run_is_unsound,
        partial(_if_diverging, hint="If the field gives the next state, mark it as a map."),
        _if_sum_is_wrong,
        _if_plainly_a_cycle,
        _if_at_rest,
        _if_settling_slowly,
        _if_still_growing,
        _if_zero_is_missing,
        _if_chaotic,
        _if_entrained,
    ),
    # A map's sum is checked only against samples, and it needs no zero exponent.
    "map": (
        _if_run_is_unsound,
        _if_diverging,
        _if_at_rest,
        _if_every_step_repeats,
        _if_settling_slowly,
        _if_still_growing,
        _if_chaotic,
        _if_entrained,
    ),
    # Its exponents have no sum to check.
    "delay equation": (
        _if_run_is_unsound,
        _if_diverging,
        _if_plainly_a_cycle,
        _if_at_rest,
        _if_settling_slowly,
        _if_still_growing,
        _if_zero_is_missing,
        _if_chaotic,
        _if_entrained,
    ),
    # Under noise no orbit closes, and no exponent need be zero.
    "SDE": (
        _if_run_is_unsound,
        _if_diverging,
        _if_at_rest_under_noise,
        _if_still_growing,
        _if_chaotic,
        _verdict_under_noise,
    ),
}
_RULES["hybrid"] = _RULES["flow"]
