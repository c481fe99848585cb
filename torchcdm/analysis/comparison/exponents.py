"""The score of the Lyapunov spectrum."""

import torch
from torch import Tensor

from torchcdm.analysis.comparison.scores import FALSE_ALARMS, Score
from torchcdm.analysis.comparison.subjects import Exponents
from torchcdm.analysis.diagnosis.formatting import format_estimate

# A regular orbit's exponents have almost no scatter. They are still off by about so many e-folds
# over the run, as the frame lines up, and a difference of this share does not matter.
_BOUNDED_GROWTH = 0.5
_LEAST_SHARE = 1e-3
# A standard error from batch means has about so many degrees of freedom.
_FREEDOM = 14
_NAMED_EXPONENTS = 3


def spectrum_score(model: Exponents, reference: Exponents) -> Score:
    """The largest difference of an exponent, in standard errors of that difference."""
    from scipy.stats import t  # It is slow to import.

    floor = (
        _BOUNDED_GROWTH / reference.duration
        + _LEAST_SHARE * reference.value.nan_to_num(0, 0, 0).abs()
    )
    errors = _gaps(model.value, reference.value, model.error.hypot(reference.error).hypot(floor))
    # Each half has √2 times the error of the whole, and they differ by twice the first's offset.
    halves = _gaps(reference.first_half, reference.value, reference.error.hypot(floor))
    limit = float(t.isf(FALSE_ALARMS / (2 * len(errors)), _FREEDOM))

    differing = (errors > limit).nonzero()[:, 0].tolist()
    finding = "The Lyapunov exponents agree within their errors."
    if model.value.isnan().all():
        finding = "The model has no exponents, since all its orbits failed."
    elif differing:
        parts = [
            f"λ{i + 1} is {_quoted(model, i)} against the reference's {_quoted(reference, i)}"
            for i in differing[:_NAMED_EXPONENTS]
        ]
        parts += [f"{len(differing) - len(parts)} more differ"] * (len(differing) > len(parts))
        finding = f"The model stretches or contracts at other rates: {'; '.join(parts)}."
    details = {f"λ{i + 1}": error for i, error in enumerate(errors.tolist())}
    return Score(float(errors.max()), float(halves.max()), limit, not differing, finding, details)


def _gaps(first: Tensor, second: Tensor, errors: Tensor) -> Tensor:
    """Two exponents of −∞ are equal. One that is not known is infinitely far off."""
    gaps = ((first - second).abs() / errors).nan_to_num(torch.inf, torch.inf)
    return gaps.where(first != second, 0)


def _quoted(exponents: Exponents, index: int) -> str:
    return format_estimate(float(exponents.value[index]), float(exponents.error[index]))
