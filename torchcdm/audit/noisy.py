"""Steps that are too long for the drift or for the noise of a stochastic equation."""

from torch import Tensor

from torchcdm.audit.record import RecordedRun
from torchcdm.audit.resolution import warn_of_blurred_step
from torchcdm.audit.step_error import error_curve
from torchcdm.errors import warn
from torchcdm.fields.model.noisy import NoisyEquation
from torchcdm.fields.model.terms import Function
from torchcdm.fields.radius import spectral_radius
from torchcdm.fields.scattered import ScatteredField

# The variance of the share by which the noise of one step changes a tangent vector. At the first
# value one step in twenty would reverse it. The second is the one to suggest.
_MOST_VARIANCE = 0.36
_SAFE_VARIANCE = 0.01
# Of the power method. A rough spectral radius may be too large.
_ITERATIONS = 48


def warn_of_noisy_steps(record: RecordedRun) -> None:
    curve = error_curve(record.problem.method(record.solver))
    drift = drift_rates(record)
    # A median, since the slope of a diffusion such as √x has no bound, and does no harm.
    noise = float(_rates(record, _equation(record).general_push).square().median())
    if curve.is_too_large(record.step * drift):
        rate = float(drift.max())
        _warn(record, f"drift has rates up to {rate:.3g}", curve.largest_safe_z / rate)
    elif record.step * noise > _MOST_VARIANCE:
        _warn(record, f"noise stretches at a rate of {noise:.3g}", _SAFE_VARIANCE / noise)
    else:
        warn_of_blurred_step(record, float(drift.max()))


def drift_rates(record: RecordedRun) -> Tensor:
    return _rates(record, _equation(record).drift)


def _equation(record: RecordedRun) -> NoisyEquation:
    equation = record.system.model.equation
    assert isinstance(equation, NoisyEquation)
    return equation


def _rates(record: RecordedRun, function: Function) -> Tensor:
    """The spectral radius of its Jacobian, at a sample of the recorded states."""
    points = record.sampled_points
    system = record.system.with_function(function)
    field = ScatteredField(system, record.times[0], record.states[0].x.nan_to_num(1))
    return spectral_radius(field.stability(points), points.x, _ITERATIONS).cpu().double()


def _warn(record: RecordedRun, cause: str, safe_step: float) -> None:
    warn(
        f"dt={record.solver.dt:g} is too long for this SDE, whose {cause}, so results may be far "
        f"off. Use dt={safe_step:.1g} or less."
    )
