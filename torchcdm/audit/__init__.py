"""Look back over a finished run for numerical error that could pass for dynamics.

Each check first makes a cheap test on the states in a `RecordedRun`, and replays parts of the run
only where that gives cause. `checklists` says which checks each kind of problem gets.
"""

from torchcdm.audit.checklists import require_countable_step
from torchcdm.audit.checks import (
    SAMPLED_MEMBERS,
    audit_estimates,
    audit_path,
    audit_sign,
    audit_spectrum,
    audit_steps,
    audit_trial,
)
from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.recorder import RecordingEngine
from torchcdm.audit.roundoff import Estimates
from torchcdm.audit.stiffness import warn_if_stiff
from torchcdm.audit.tally import ChunkWarnings

__all__ = [
    "SAMPLED_MEMBERS",
    "ChunkWarnings",
    "Doubt",
    "Estimates",
    "RecordedRun",
    "RecordingEngine",
    "audit_estimates",
    "audit_path",
    "audit_sign",
    "audit_spectrum",
    "audit_steps",
    "audit_trial",
    "require_countable_step",
    "warn_if_stiff",
]
