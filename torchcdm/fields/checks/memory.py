"""What a module remembers of its field, so that a training step does not repeat the checks.

The weights change with every step. So a plan is kept for as long as the field can be called by it,
and does not begin to cut its graph.
"""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchcdm.fields.checks.guards import NeedsHolding
from torchcdm.fields.checks.leaves import is_training, with_leaves
from torchcdm.fields.facts import Facts, Switches
from torchcdm.fields.system import Plan, System
from torchcdm.fields.tracing import Watch

Memory = dict[Hashable, tuple[Plan, int, Facts]]
"""Plans that passed the checks, each with a count of its uses, and the facts of the last one."""


class ModuleMemory:
    """A module's memory, as it bears on one call at the time t and the states x."""

    def __init__(self, memory: Memory, system: System, t: float, x: Tensor) -> None:
        self._memory, self._system, self._t, self._x = memory, system, t, x
        model, graph = system.model, torch.is_grad_enabled()
        calling = system.layout, tuple(system.params), system.hold
        self._key = calling, x.dtype, x.device, graph, model.switches
        self._uses = 0
        self._saw_a_cut = False

    def recall(self) -> System | None:
        """The system with a plan from an earlier call that still works."""
        t, x = self._t, self._x
        sizes = (len(x),) if len(x) == 1 else (len(x), None)
        for size, cuts in product(sizes, (False, True)):
            if (self._key, size, cuts) not in self._memory:
                continue
            plan, uses, facts = self._memory[self._key, size, cuts]
            watch = Watch()
            system = replace(self._system.with_plan(plan), earlier_calls=uses, watch=watch)
            # A field without jumps is searched for them again only when its uses have doubled.
            if facts.switches == Switches() and uses.bit_count() > 1:
                system.facts.switches = facts.switches
            try:
                if not torch.is_grad_enabled():  # Otherwise the search for leaves calls it.
                    rows = slice(plan.size or 2)
                    system.select(rows).value(t, x[rows])
                system = with_leaves(system, t, x)
            except NeedsHolding:
                raise
            except Exception:  # Its context may have changed shape. Read it again.
                continue
            self._saw_a_cut = bool(watch.cuts)
            if self._saw_a_cut and not cuts:  # As with `create_graph=model.training` in a closure.
                continue
            self._uses = uses
            return replace(system, watch=self._system.watch)
        return None

    def settled_plan(self) -> Plan | None:
        """A plan from an earlier call, untried, of a field that did not cut its graph."""
        size = self._x.shape[0]
        entry = self._memory.get((self._key, size, False))
        if entry is None and size > 1:
            entry = self._memory.get((self._key, None, False))
        return None if entry is None else entry[0]

    def route_is_due(self, known: System) -> bool:
        """Whether the derivatives of a recalled system must be checked again.

        A doubted plan is, whenever its uses have doubled: a cut term that was hidden behind zero
        weights may have come to matter.
        """
        has_doubled = self._uses.bit_count() == 1
        first_gradient = is_training(known, self._x) and known.plan.route.trains is None
        return (known.plan.doubted and has_doubled) or first_gradient

    def remember(self, checked: System) -> None:
        # One member cannot show whether the field holds a context for each, or couples its rows.
        size = 1 if len(self._x) == 1 else checked.plan.size
        cuts = checked.plan.doubted or self._saw_a_cut
        self._memory[self._key, size, cuts] = checked.plan, self._uses + 1, checked.facts
