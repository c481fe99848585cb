"""What a user would write without the library: torchdiffeq's odeint over vmap(jvp)."""

import torch
from torch.func import jvp, vmap
from torchdiffeq import odeint

from experiments.benchmarks.tools.fields import field_of
from experiments.benchmarks.work import EVERY


def prepare(work, frame):
    field, x0 = field_of(work), torch.tensor(work.starts(), device=work.device)

    def derivative(t, state):
        x, v = state
        push = vmap(lambda u: jvp(lambda y: field(t, y), (x,), (u,)), -1, (None, -1))
        return push(v)

    @torch.no_grad()
    def run(steps):
        x, v, logs = x0, torch.tensor(frame).to(x0).repeat(len(x0), 1, 1), 0
        t = work.dt * torch.arange(EVERY + 1).to(x0)
        for _ in range(steps // EVERY):
            x, v = (path[-1] for path in odeint(derivative, (x, v), t, method="rk4"))
            v, r = torch.linalg.qr(v)
            logs += r.diagonal(0, -2, -1).abs().log()
        return {"exponents": (logs / (steps * work.dt)).cpu().numpy()}

    return run
