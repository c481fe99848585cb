"""From a run to a verdict.

| Step | Modules |
|---|---|
| Replay the run, and sample the field along it | `replays`, `samples`, `angles`, `orbits` |
| Gather the evidence | `exponents`, `motion`, `shapes`, `checks` |
| Decide | `evidence`, `verdicts` |
| Show the result | `report`, `figures` |

`examination` joins the steps into a `Report`. `kinds` says how each kind of system is measured.
"""

from torchcdm.analysis.diagnosis.examination import diagnose
from torchcdm.analysis.diagnosis.report import Report

__all__ = ["Report", "diagnose"]
