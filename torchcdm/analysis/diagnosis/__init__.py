"""From a run to a verdict: `survey` replays it, `evidence` and `recurrence` test it, `verdicts`
holds the rules, and `report` and `figures` show the result. `examination` joins them.
"""

from torchcdm.analysis.diagnosis.examination import diagnose
from torchcdm.analysis.diagnosis.report import Report

__all__ = ["Report", "diagnose"]
