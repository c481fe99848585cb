"""Look back over a finished run for numerical error that could pass for dynamics.

Each check first makes a cheap test on the states in a `Record`, and replays parts of the run only
where that gives cause.
"""

from torchcdm.audit.checks import audit_path, audit_spectrum, audit_trial
from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import Record
from torchcdm.audit.recorder import Recorder

__all__ = ["Doubt", "Record", "Recorder", "audit_path", "audit_spectrum", "audit_trial"]
