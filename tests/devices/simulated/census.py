"""Count what docs/gpu.md gives: python -m tests.devices.simulated.census"""

import torch

import torchcdm as cdm
from tests.devices.builds import Resources, placed
from tests.devices.networks import convolutional, gru, mlp
from tests.devices.simulated.device import GPU, machine
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.fields import bind
from torchcdm.methods import Solver

RK4, DOPRI5, F64 = Solver(dt=0.01, engine="torchdiffeq"), Solver(), torch.float64
KERNELS = {
    "Lorenz, rk4": ((cdm.systems.Lorenz(), torch.ones(3)), RK4, 3),
    "Lorenz, dopri5, float64": ((cdm.systems.Lorenz(), torch.ones(3, dtype=F64)), DOPRI5, 3),
    "MLP, rk4": (mlp(), RK4, 3),
    "MLP, dopri5": (mlp(), DOPRI5, 3),
    "MLP, dopri5, float64": (mlp(F64), DOPRI5, 3),
    "GRU, k=4": (gru(), DOPRI5, 4),
    "GRU, k=32": (gru(), DOPRI5, 32),
    "GRU, k=32, float64": (gru(F64), DOPRI5, 32),
    "convolutional, rk4, k=4": (convolutional(), RK4, 4),
}


def cost_of_steps(solver, gradient=False):
    """The launches and waits of 64 steps of the MLP, with a factoring after every 16."""
    network, x = mlp()
    with torch.set_grad_enabled(gradient):
        system, x = bind(network.to(GPU), x.to(GPU))
        state = Tangent.start(x, torch.eye(3).to(x))
        state.control[:, :3] = x.new_tensor([0.01, 0.01, 16])
        engine = select_engine(system, Task(), solver, state, 0, 0.64)
        for _ in ("with any capture", "counted"):
            machine.reset_counts()
            _, growth = engine.advance(state, 0, 0.64)
            if gradient:
                torch.autograd.grad(growth.logs.sum(), list(network.parameters()))
    return machine.launches, machine.waits


if __name__ == "__main__":
    for name, (job, solver, k) in KERNELS.items():
        for capability in (8, 0), (9, 0):
            print(name, capability, Resources.of(placed(*job, solver, k), capability))
    print("rk4 in graphs", cost_of_steps(RK4), "with its gradient", cost_of_steps(RK4, True))
    print("dopri5", cost_of_steps(Solver("dopri5", dt=0.01, engine="torchdiffeq")))
    del type(torch.gpu).CUDAGraph
    print("rk4 with no graphs", cost_of_steps(RK4))
