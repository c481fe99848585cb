"""Flows whose state is reset at events."""

from dataclasses import dataclass

from torchcdm.problems.flow import Flow


@dataclass(frozen=True)
class HybridFlow(Flow):
    """ẋ = f(t, x), and x ← R(t, x) whenever an event function falls through zero."""

    name = "hybrid"
    noun = "Hybrid"

    def require_direction(self, duration: float) -> None:
        if duration < 0:
            raise ValueError("a Hybrid cannot run backwards in time, since a reset has no inverse.")

    def marked(self, source: str, with_inputs: bool) -> str:
        return f"Hybrid({source}, event, reset)"
