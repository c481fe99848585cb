"""Whether a model has the dynamics of a reference.

| Step | Modules |
|---|---|
| Run both, and sample them alike | `series`, `pairing`, `subjects`, `samples` |
| Score what holds in the long run | `long_run` on `blocks`, and `exponents` |
| Score what holds along one orbit | `forecasts` |
| Show the result | `scores`, `evidence`, `report`, `figures` |

`examination` joins the steps into a `Comparison`.
"""

from torchcdm.analysis.comparison.examination import compare
from torchcdm.analysis.comparison.report import Comparison
from torchcdm.analysis.comparison.scores import Score
from torchcdm.analysis.comparison.series import Series

__all__ = ["Comparison", "Score", "Series", "compare"]
