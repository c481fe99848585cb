"""Choose the members that a report shows, when it has no room for all."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from itertools import chain, zip_longest

_AT_A_GLANCE = 6  # So many columns fit across a page.


def by_outcome(outcomes: Mapping[int, Hashable]) -> list[list[int]]:
    """The members in groups that have the same outcome, from the largest group to the smallest."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for member, outcome in outcomes.items():
        groups[outcome].append(member)
    return sorted(groups.values(), key=len, reverse=True)


def shown_members(outcomes: Mapping[int, Hashable], most: int) -> list[int]:
    """One with the usual outcome, then those that differ, and then more of the usual.

    So few that they are seen at a glance keep their own order.
    """
    if not outcomes:
        return []
    usual, *others = by_outcome(outcomes)
    in_turns = chain.from_iterable(zip_longest(*others))
    different = [member for member in in_turns if member is not None]
    more = usual[1:] if len(outcomes) <= most else usual[1:_AT_A_GLANCE]
    shown = [usual[0], *different, *more][:most]
    return sorted(shown) if len(shown) <= _AT_A_GLANCE else shown
