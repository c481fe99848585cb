"""The field at scattered points of a run, each with its own time and its own member."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchcdm.fields.probes import agree
from torchcdm.fields.stability import Stability
from torchcdm.fields.system import System
from torchcdm.fields.tracing.batching import has_batching_rules


@dataclass(frozen=True)
class Points:
    """M states, with the time of each and the member that it belongs to."""

    t: Tensor  # (M,), in float64 on the CPU.
    member: Tensor  # (M,), on the CPU.
    x: Tensor  # (M, n)

    @classmethod
    def along(cls, times: Tensor, members: Tensor, x: Tensor) -> "Points":
        """From the paths (T, members, n), in the order of time."""
        t = times.repeat_interleave(len(members))
        return cls(t, members.repeat(len(times)), x.flatten(0, 1))

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Tensor | slice) -> "Points":
        return Points(self.t[rows], self.member[rows], self.x[rows])

    def __add__(self, other: "Points") -> "Points":
        t, member = torch.cat([self.t, other.t]), torch.cat([self.member, other.member])
        return Points(t, member, torch.cat([self.x, other.x]))

    def moved(self, x: Tensor) -> "Points":
        return replace(self, x=x)


class ScatteredField:
    """Evaluates a system at `Points`, in one call if the field allows it."""

    def __init__(self, system: System, t: float, x: Tensor) -> None:
        """`x` holds a finite state for every member, at the time t."""
        self.system = system
        self.autonomous = system.autonomous(t, x)
        self._t, self._whole_batch = t, x
        self.mixes_times = not system.plan.size and (
            self.autonomous or system.inputs is not None or self._takes_many_times()
        )

    @property
    def vectorised(self) -> bool:
        """Whether many points cost little more than one."""
        return self.mixes_times and self.system.plan.style != "loop"

    def stability(self, points: Points) -> Stability:
        evaluate = self._at_once if self.mixes_times else self._time_by_time
        return Stability(partial(evaluate, points), points.x, self.system.plan.route, graph=False)

    def value(self, points: Points) -> Tensor:
        return self.stability(points).value

    def _at_once(self, points: Points, x: Tensor) -> Tensor:
        params = {name: values[points.member] for name, values in self.system.params.items()}
        system = replace(self.system, params=params)
        if system.inputs is not None:
            return system.evaluate(system.inputs_at(points.t.long(), points.member), x)
        if self.autonomous:
            return system.evaluate(system.clock(self._t), x)

        def one(t: Tensor, state: Tensor, own: dict[str, Tensor]) -> Tensor:
            member = replace(system, params={name: value[None] for name, value in own.items()})
            return member.evaluate(t, state[None])[0]

        return torch.vmap(one)(self._clocks(points), x, params)

    def _clocks(self, points: Points) -> Tensor:
        kind = self.system.plan.clock
        return points.t.to(points.x.device, kind if isinstance(kind, torch.dtype) else torch.int64)

    def _time_by_time(self, points: Points, x: Tensor) -> Tensor:
        times = torch.full_like(points.t, self._t) if self.autonomous else points.t
        order, values = [], []
        for t in times.unique().tolist():
            pending = (times == t).nonzero()[:, 0]
            while len(pending):
                rows = pending
                if self.system.plan.size:  # Each member has one place in the batch.
                    rows = pending[_first_occurrences(points.member[pending])]
                order.append(rows)
                values.append(self._at_one_time(t, points.member[rows], x[rows]))
                pending = pending[~torch.isin(pending, rows)]
        return torch.cat(values)[torch.cat(order).argsort()]

    def _at_one_time(self, t: float, members: Tensor, x: Tensor) -> Tensor:
        if not self.system.plan.size:
            system = self.system.select(members)
            return system.evaluate(system.clock(t), x)
        batch = self._whole_batch.index_put((members.to(x.device),), x)
        return self.system.evaluate(self.system.clock(t), batch)[members]

    def _takes_many_times(self) -> bool:
        facts = self.system.facts
        if facts.takes_many_times is None:
            facts.takes_many_times = self._agrees_under_vmap()
        return facts.takes_many_times

    def _agrees_under_vmap(self) -> bool:
        if self.system.plan.style == "loop":
            return False
        first = torch.zeros(2, dtype=torch.long, device="cpu")
        times = torch.full((2,), self._t, dtype=torch.float64, device="cpu")
        points = Points(times, first, self._whole_batch[first])
        t, x, member = self._clocks(points)[0], points.x[:1], self.system.select(first[:1])
        with torch.no_grad():
            try:
                if not has_batching_rules(lambda: member.evaluate(t, x), [t, x]):
                    return False
                together = self._at_once(points, points.x)
            except Exception:  # The user's code takes a Python number from t, or vmap refuses it.
                return False
            return agree(together, self._time_by_time(points, points.x))


def _first_occurrences(values: Tensor) -> Tensor:
    ordered, places = values.sort(stable=True)
    return places[ordered.diff(prepend=ordered[:1] - 1) > 0]
