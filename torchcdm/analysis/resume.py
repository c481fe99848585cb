"""Continue a stored run, and only the same run."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.engines import Solver
from torchcdm.fields import System
from torchcdm.fields.binding import bind_flat
from torchcdm.fields.layout import home
from torchcdm.fields.probes import agree


def fingerprint(system: System, run: Run) -> Tensor:
    """f and Av for the first and last members, which a change of weights or constants alters."""
    finite = run.state.x.isfinite().all(1).nonzero()[:, 0]
    if not len(finite):
        return run.state.x[:0]
    rows = slice(None) if system.plan.size else finite[[0, -1]]
    x, v = run.state.x[rows].nan_to_num(1), run.state.frame[rows, :, :1]
    stability = system.select(rows).stability(run.t - system.discrete, x)
    return torch.cat([stability.value, stability.apply(v)[..., 0]], 1)


def reopen(
    field: Any,
    x0: Any,
    earlier: Spectrum,
    params: Mapping[str, Any] | None,
    given: dict[str, Any],
    options: Mapping[str, Any],
) -> tuple[System, Run]:
    """Continue a run. Settings that are left out are the earlier ones, and others are refused."""
    if not isinstance(earlier, Spectrum):
        raise TypeError(f"resume must be a Spectrum, but got {earlier!r:.80}. See Spectrum.load.")
    if earlier._run is None:
        raise ValueError("resume needs a result of lyapunov_spectrum; a sweep keeps no state.")
    if x0 is not None:
        raise ValueError("resume continues from its own states, so x0 must be None.")
    run = earlier._run.to(home(field, earlier._run.state.x.device))
    x, solver = run.state.x, run.solver
    Solver.parse({"dt": solver.dt, **options})
    stored = asdict(solver) | {"method": solver.name, "engine": earlier.engine}
    stored |= {"transient": run.transient, "k": run.lost.shape[1], "t0": run.t0, "seed": run.seed}
    for name, value in (given | dict(options)).items():
        if value not in (None, "auto", stored[name]):
            raise ValueError(
                f"resume cannot change {name} from {stored[name]!r} to {value!r}. Leave it out, "
                "or start a new run."
            )
    varied = run.params if params is None else params
    system, _ = bind_flat(field, x, run.layout, run.t, varied)
    system = replace(system, layout=run.layout)
    if system.params.keys() != run.params.keys() or not all(
        torch.equal(values, run.params[name]) for name, values in system.params.items()
    ):
        raise ValueError("resume cannot change params. Leave them out, or start a new run.")
    if len(run.fingerprint) and not agree(fingerprint(system, run), run.fingerprint):
        raise ValueError(
            "resume needs the field of the earlier run, but this one gives other values: its "
            "weights, constants or inputs have changed. Start a new run."
        )
    return system, run
