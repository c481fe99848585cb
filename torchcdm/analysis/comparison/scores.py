"""One measure of how a model differs from its reference."""

from dataclasses import dataclass, field

from torchcdm.errors import checked_keywords

# The chance that a score of a system against itself is beyond its limit, if its parts were normal.
FALSE_ALARMS = 0.002


@checked_keywords
@dataclass(frozen=True)
class Score:
    """One of the scores of a `Comparison`. Each is a distance, except `valid_time`.

    Attributes:
        value: what the model gets against the reference.
        baseline: what the reference gets against an independent stretch of itself.
        limit: the worst value that the finite run could explain.
        agrees: whether the value is within the limit.
        finding: what that means, in a sentence.
        details: further figures by name, such as `lyapunov_times` for `valid_time`.

    >>> import torchcdm as cdm
    >>> henon = cdm.systems.Henon()
    >>> cdm.compare(henon, henon, [0.1, 0.1], 300).scores["jacobian"].agrees
    True
    """

    value: float
    baseline: float
    limit: float
    agrees: bool
    finding: str
    details: dict[str, float] = field(default_factory=dict)
