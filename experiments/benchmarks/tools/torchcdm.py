"""One public call, which chooses for itself when to orthonormalise."""

import torch

from experiments.benchmarks.tools.fields import field_of
from experiments.benchmarks.work import MAPS
from torchcdm import Map, lyapunov_spectrum


def prepare(work, frame):
    field, x0 = field_of(work), torch.tensor(work.starts(), device=work.device)
    solver = {"rtol": work.tolerance} if work.adaptive else {"dt": work.dt}
    if work.system in MAPS:
        inputs = torch.tensor(work.inputs(), device=work.device) if work.system == "gru" else None
        field, solver = Map(field, inputs), {}

    def run(steps):
        spectrum = lyapunov_spectrum(
            field,
            x0,
            steps * work.dt,
            transient=0,
            k=work.k,
            progress=False,
            engine=work.engine,
            **solver,
        )
        arrays = {name: getattr(spectrum, name).cpu().numpy() for name in ("exponents", "stderr")}
        return arrays | {"engine": spectrum.engine}

    return run


def first_frame(work):
    """The frame of `seed=0`, which the peers are given so that short runs can agree closely."""
    generator = torch.Generator().manual_seed(0)
    normal = torch.randn(work.columns, work.n, generator=generator, dtype=torch.float64)
    return torch.linalg.qr(normal.T).Q.numpy()
