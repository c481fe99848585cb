import math

import pytest
import torch
from torch.nn import functional

EXTREMES = [0, -0.0, 1, -1, 1e-310, 1e-30, 19, -45, 709.7, -744, 1e5, 1e300, torch.inf, -torch.inf]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("copies", [1, 24])
def test_the_vectorised_functions_are_as_good_as_libm(dtype, copies, compiled):
    functions = [torch.exp, torch.expm1, torch.log, torch.log1p, torch.tanh, torch.sin, torch.cos]

    def field(x):
        return torch.cat([f(part) for f, part in zip(functions, x.chunk(7, -1), strict=True)], -1)

    spread = torch.randn(4000, dtype=torch.float64) * 10 ** torch.linspace(-8, 3, 4000)
    values = torch.cat([spread, spread.new_tensor([*EXTREMES, torch.nan])]).to(dtype)
    x = values[:, None].repeat(1, 7 * copies)
    kernel = compiled(field, torch.ones(7 * copies, dtype=dtype), k=1)
    found, _ = kernel.fused(x, torch.ones_like(x)[..., None])
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    expected = field(x.double()).to(dtype)
    torch.testing.assert_close(found, expected, rtol=4 * eps, atol=tiny, equal_nan=True)

    angles = torch.logspace(3, math.log10(torch.finfo(dtype).max) - 1, 4000, dtype=dtype)
    x = angles[torch.randint(len(angles), x.shape)] * torch.randn_like(x).sign()
    x[::2] = 2 ** (45 * torch.rand_like(x[::2]))
    found, _ = kernel.fused(x, torch.ones_like(x)[..., None])
    sines = slice(5 * copies, None)
    expected = field(x.double()).to(dtype)
    torch.testing.assert_close(found[:, sines], expected[:, sines], rtol=0, atol=2 * eps)


ACTIVATIONS = [
    *(functional.relu, functional.relu6, functional.leaky_relu, functional.elu, functional.selu),
    *(functional.celu, functional.gelu, functional.silu, functional.mish, functional.softplus),
    *(functional.softsign, functional.hardtanh, functional.hardswish, functional.hardsigmoid),
    *(functional.logsigmoid, functional.tanhshrink, functional.softshrink, torch.sigmoid),
    *(torch.tan, torch.atan, torch.sinh, torch.cosh, torch.asinh, torch.erf, torch.exp2),
    *(torch.abs, torch.sign, torch.floor, torch.round, torch.frac, torch.square, torch.sinc),
    lambda x: functional.gelu(x, approximate="tanh"),
    lambda x: functional.prelu(x[None], x.new_tensor([0.2]))[0],
    lambda x: x.abs() ** 1.5 + x.abs() ** 0.3 + 2**x + x**-2 + x.abs().log10(),
    lambda x: x % 0.7 + x.fmod(0.3) + x.clamp(-0.5, 0.2) + torch.div(x, 0.4, rounding_mode="floor"),
    lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1), x, x * x) + (x > 0.3).double() * x,
]
ACTIVATIONS.append(lambda x: x.index_put((x < 0,), x.new_tensor(0.5)))
INDEX = torch.tensor([3, 0, 0, 5, 1, 3])
MIXERS = [
    lambda x: x.softmax(0) + x.log_softmax(0) + x.logsumexp(0),
    lambda x: x * x.sum() + x.mean() * x.amax() + x.min() + x.norm() + x.var() + x.std(),
    lambda x: x.cumsum(0) + x.view(2, 3).mean(0).repeat(2) + x.view(2, 3).T.flatten(),
    lambda x: x[INDEX] * x.gather(0, INDEX.flip(0)) + x.index_select(0, INDEX),
    lambda x: torch.zeros_like(x).index_add(0, INDEX, x * x) + x.scatter_add(0, INDEX, x),
    lambda x: functional.pad(x[1:-1], (1, 1), value=2.0) * x.diff(append=x[:1]),
    lambda x: (x[:, None] - x).sin().sum(1) + x.outer(x).tril().diagonal(-1).sum(),
    lambda x: torch.linalg.cross(x[:3], x[3:]).tile(2) + x.dot(x.flip(0)),
    lambda x: (x.view(2, 3) @ x.view(3, 2) @ x.view(2, 3)).flatten(),
    lambda x: torch.einsum("i,j,j->i", x, x, x) + torch.atan2(x, x.roll(2)) + x.maximum(x.roll(1)),
    lambda x: functional.layer_norm(x, (6,)) + functional.normalize(x, dim=0) + x.lerp(x**2, 0.3),
    lambda x: x * x.prod() + x.view(2, 3).max(1).values.sum() + x.abs().norm(p=1),
]


@pytest.mark.parametrize("functions", [ACTIVATIONS[:18], ACTIVATIONS[18:], MIXERS[:6], MIXERS[6:]])
def test_the_usual_operations_are_fused(functions, assert_compiles):
    def field(x):
        return torch.cat([f(part) for f, part in zip(functions, x.view(-1, 6), strict=True)])

    x = 2 * torch.randn(5, 6 * len(functions), dtype=torch.float64)
    assert_compiles(field, x, 1e-7)  # Torch has ⅙ in float32.
