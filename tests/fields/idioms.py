"""Ways in which people write fields. Each entry builds (field, starts, reference).

The reference is the same mathematics for the whole batch, called as the author meant it.
"""

import math

import numpy as np
import torch
from torch import nn

import torchcdm as cdm

RIGHT, WRONG = {}, {}


def starts(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def each(f):
    return lambda t, x: torch.stack([f(t, row) for row in x])


def untimed(f):
    return lambda t, x: f(x)


def mlp(*middle, n=3, width=8):
    return nn.Sequential(nn.Linear(n, width), *middle, nn.Linear(width, n)).double()


def right(build):
    RIGHT[build.__name__] = build
    return build


def member(name, f, n=3, size=3):
    RIGHT[name] = lambda: (f, starts(size, n), each(f))


def batch(name, f, n=3, size=3):
    RIGHT[name] = lambda: (f, starts(size, n), f)


def network(name, build, *shape):
    def case():
        net = build().double().eval()
        return net, starts(4, *(shape or (3,))), untimed(net)

    RIGHT[name] = case


def unpacked(t, s):
    x, y, z = s
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def filled(t, x):
    out = torch.zeros(3, dtype=x.dtype)
    out[0], out[1], out[2] = x[1] * x[2], x[0].sin(), -x[2]
    return out


def in_place(t, x):
    x *= 2
    return x.tanh_()


def under_no_grad(t, x):
    with torch.no_grad():
        term = x.sin()
    return term - x**2


def hamiltonian(t, x):
    with torch.enable_grad():
        x = x.requires_grad_(True)
        energy = (x[:, 0] ** 2 * x[:, 1]).sin().sum()
        (slope,) = torch.autograd.grad(energy, x, create_graph=True)
    return torch.stack([slope[:, 1], -slope[:, 0]], 1)


def gradient_of_one(t, x):
    x.requires_grad_(True)
    return torch.autograd.grad(x.norm() ** 3, x, create_graph=True)[0]


def gradient_without_a_graph(t, x):
    x.requires_grad_(True)
    return torch.autograd.grad((x**4).sum(), x)[0]


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


class CubeOnce(Cube):
    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(
            3 * ctx.saved_tensors[0].detach().numpy() ** 2 * grad.detach().numpy()
        )


MATRIX = torch.tensor([[0.0, 1, 2], [-1, 0.5, 0], [3, 1, -2]], dtype=torch.float64)
member("unpacked", unpacked)
member("matrix_on_the_left", lambda t, x: MATRIX @ x)
member("norm", lambda t, x: x * (1 - x.norm()))
member("mean", lambda t, x: x * x.mean())
member("largest", lambda t, x: x * x.max())
member("roll", lambda t, x: x.roll(1) * x)
member("flip", lambda t, x: x.flip(0) * x)
member("length", lambda t, x: x**2 / len(x), size=6)
member("two_by_two", lambda t, s: torch.stack([-s[0], -2 * s[1]]), n=2, size=2)
member("idle_clipping", lambda t, x: x.sin() / (x.norm() / 30).clamp(min=1), size=400)
member("filled", filled)
member("branch_on_state", lambda t, x: x**2 if x[0] > 0 else x.sin(), size=6)
member("gradient_of_one", gradient_of_one)
member("func_grad", lambda t, x: torch.func.grad(lambda y: y.prod().sin())(x))
batch("columns", lambda t, x: torch.stack([x[:, 1] * x[:, 2], x[:, 0].sin(), -x[:, 2]], 1))
batch("transposed", lambda t, x: unpacked(t, x.T).T)
batch("hamiltonian", hamiltonian, n=2)
batch("gradient_without_a_graph", gradient_without_a_graph)
batch("custom_function", lambda t, x: Cube.apply(x))
batch("custom_function_with_numpy_backward", lambda t, x: CubeOnce.apply(x))
batch("float_of_time", lambda t, x: float(t) * x**2)
batch("math_of_time", lambda t, x: math.cos(t) * x**2)
batch("tensor_of_time", lambda t, x: torch.tensor([t, 1.0, 2.0], dtype=x.dtype) * x**2)
batch("branch_on_time", lambda t, x: x**2 if t > 0.5 else -x)
batch("in_place", in_place)
batch("constant", lambda t, x: torch.ones_like(x))
batch("identity", lambda t, x: x)
batch("guarded_root", lambda t, x: torch.where(x > 0, x.sqrt(), -x), n=12)
batch("under_no_grad", under_no_grad, n=12)
batch("kinks", lambda t, x: x.abs() + x.relu().roll(1, -1) + x.floor())
batch("torchdyn", lambda t, x, args=None: t * x**2)
batch("any_arguments", lambda *args: args[0] * args[1] ** 2)
batch("logs_its_state", lambda t, x: x**2 if x.detach().abs().max().item() < 1e9 else x)
network("relu", lambda: mlp(nn.ReLU(inplace=True)))
network("layer_norm", lambda: mlp(nn.LayerNorm(8), nn.GELU()))
network("rms_norm", lambda: mlp(nn.RMSNorm(8), nn.SiLU()))
network("batch_norm", lambda: mlp(nn.BatchNorm1d(8), nn.Softplus()))
network("dropout_in_eval", lambda: mlp(nn.Dropout(), nn.ELU()))
network("weight_norm", lambda: mlp(nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))))
network("spectral_norm", lambda: mlp(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))))
network("attention", lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 3, 4)
for norm in (lambda: nn.GroupNorm(2, 4), lambda: nn.InstanceNorm2d(4, affine=True)):
    network(
        f"convolution_{type(norm()).__name__}",
        lambda norm=norm: nn.Sequential(
            nn.Conv2d(2, 4, 3, padding=1), norm(), nn.Tanh(), nn.Conv2d(4, 2, 3, padding=1)
        ),
        *(2, 3, 3),
    )


@right
def keyword_with_a_default():
    return lambda x, r=28: r * x**2, starts(3, 3), lambda t, x: 28 * x**2


@right
def builtin():
    return torch.sin, starts(3, 3), untimed(torch.sin)


@right
def closure_over_the_batch():
    rate = starts(6)

    def field(t, x):
        return torch.stack([rate * x[:, 1] ** 2, -x[:, 0]], 1)

    return field, starts(6, 2), field


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.calls = mlp(nn.Tanh()), 0
        self.register_buffer("nfe", torch.tensor(0))

    def forward(self, t, x):
        self.nfe += 1
        self.calls += 1
        return self.net(x) * torch.cos(t)


@right
def counter():
    field = Counting()
    return field, starts(3, 3), field


@right
def script():
    field = Counting()
    return torch.jit.script(field), starts(3, 3), field


@right
def script_in_float32():
    net = mlp(nn.Tanh()).float()
    return torch.jit.script(net), starts(3, 3), lambda t, x: net.double()(x)


@right
def traced():
    net = mlp(nn.Tanh())
    return torch.jit.trace(net, starts(2, 3)), starts(3, 3), untimed(net)


@right
def compiled():
    field = Counting()
    return torch.compile(field), starts(3, 3), field


@right
def closure_over_a_compiled_model():
    net = mlp(nn.Tanh())
    fast = torch.compile(net)
    return lambda t, x: fast(x), starts(3, 3), untimed(net)


@right
def model_in_float32():
    net = mlp(nn.Tanh()).float()
    return net, starts(3, 3), lambda t, x: net.double()(x)


@right
def closure_over_a_float32_model():
    net = mlp(nn.LayerNorm(8), nn.Tanh()).float()
    return lambda t, x: net(x), starts(3, 3), lambda t, x: net.double()(x)


@right
def lstm_in_float32():
    lstm = nn.LSTM(3, 3, batch_first=True)

    def field(t, x):
        return lstm(x[:, None])[0][:, 0]

    return field, starts(4, 3).float(), lambda t, x: lstm.double()(x[:, None])[0][:, 0]


@right
def float32_inside():
    net = mlp(nn.ReLU(), width=64).float()
    return lambda t, x: net(x.float()).double(), starts(3, 3), lambda t, x: net.double()(x)


@right
def declared():
    return cdm.Field(unpacked, batched=False), starts(3, 3), each(unpacked)


def wrong(name, build, *words):
    WRONG[name] = (build, "|".join(words))


def rebuilt(t, s):
    return torch.tensor([s[1], -s[0], s[2] * s[0]], dtype=s.dtype)


wrong("rebuilt", lambda: rebuilt, "torch.stack")
wrong("listed", lambda: lambda t, s: [s[1], -s[0], s[2]], "torch.stack")
wrong("detached", lambda: lambda t, x: -x + x.detach() ** 2, "detach")
wrong("slightly_detached", lambda: lambda t, x: -x + 1e-3 * x.data**3, "detach")
wrong("numpy", lambda: lambda t, x: -x + torch.from_numpy(np.sin(x.detach().numpy())), "NumPy")
wrong("numpy_directly", lambda: lambda t, x: np.sin(x), "NumPy")
wrong("item", lambda: lambda t, x: -x * x[0].item(), "item")
wrong("math", lambda: lambda t, x: torch.stack([x[1], x[2], x[1] * math.sin(x[0])]), "math")
wrong("dropout", lambda: mlp(nn.Dropout(0.01)), r"'1' is a Dropout.*eval\(\)")
wrong("functional_dropout", lambda: lambda x: nn.functional.dropout(x), r"eval\(\)")
wrong("noise", lambda: lambda x: x + 1e-3 * torch.randn_like(x), "random")
wrong("batch_norm", lambda: mlp(nn.BatchNorm1d(8)), r"'1' is a BatchNorm1d.*eval\(\)")
wrong("shape", lambda: lambda t, x: x[..., :1], "shape")
wrong("time_last", lambda: lambda x, t: x * t, "time comes first")
