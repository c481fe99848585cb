"""Uses of every family of operations. Each maps a flat vector of SIZE numbers to any real tensor.

A maker takes `random(*shape)`, which gives constants in the dtype under test.
"""

import torch
from torch import nn
from torch.nn import functional as F

SIZE = 72
EDGES = torch.randint(12, (2, 40), generator=torch.Generator().manual_seed(0))


def convolution(function, shape, weight, **options):
    def make(random):
        w = random(*weight) / 3
        groups = options.get("groups", 1)
        bias = random(weight[1] * groups if "transpose" in function.__name__ else weight[0])
        return lambda x: function(x.view(shape), w, bias, **options)

    return make


def layer(module, shape):
    def make(random):
        made = module().to(random(1).dtype).eval()
        return lambda x: torch.utils._pytree.tree_leaves(made(x.view(shape)))[0]

    return make


def plain(function):
    return lambda random: function


def with_constant(function, *shape):
    def make(random):
        constant = random(*shape)
        return lambda x: function(x, constant)

    return make


def gradient_of(maker):
    """A field that differentiates inside, as a Hamiltonian network does."""

    def make(random):
        function = maker(random)

        def gradient(x):
            with torch.enable_grad():
                x = x if x.requires_grad else x.detach().requires_grad_()
                return torch.autograd.grad(function(x).sin().sum(), x, create_graph=True)[0]

        return gradient

    return make


def positive_definite(x, n):
    root = x.view(-1, n, n)
    return root @ root.mT / n + torch.eye(n, dtype=x.dtype)


def invertible(x, n):
    """Its largest entries are off the diagonal, so that elimination must pivot."""
    return x.view(-1, n, n).tanh() / n + 2 * torch.eye(n, dtype=x.dtype).roll(1, 0)


def as_complex(x):
    return torch.view_as_complex(x.view(-1, 2).clone())


def sparse(matrix, layout=torch.sparse_coo):
    return (matrix * (matrix.abs() > 1)).to_sparse(layout=layout)


def with_sparse(function, *shape, layout=torch.sparse_coo):
    def make(random):
        matrix = sparse(random(*shape), layout)
        return lambda x: function(x, matrix)

    return make


def place(x, size):
    """Whole numbers below `size` that depend on the state."""
    return (x.detach().sigmoid() * size).long().clamp(max=size - 1)


def spline(x, table):
    knots = torch.linspace(-9, 9, len(table), dtype=x.dtype)
    index = torch.searchsorted(knots, x.detach().clamp(-8, 8))
    return torch.lerp(table[index - 1], table[index], x - knots[index - 1])


CONVOLUTIONS = {
    "1d": convolution(F.conv1d, (1, 2, 36), (7, 2, 5), padding=2),
    "1d, strided and dilated": convolution(F.conv1d, (2, 1, 36), (3, 1, 3), stride=2, dilation=3),
    "1d, same": convolution(F.conv1d, (1, 1, 72), (1, 1, 4), padding="same", dilation=2),
    "1d, short": convolution(F.conv1d, (1, 24, 3), (9, 24, 3)),
    "2d, grouped": convolution(F.conv2d, (1, 2, 4, 9), (6, 1, 3, 2), padding=(1, 2), groups=2),
    "2d, strided": convolution(F.conv2d, (1, 1, 8, 9), (5, 1, 3, 3), stride=(2, 3), padding=1),
    "3d": convolution(F.conv3d, (1, 2, 3, 3, 4), (4, 2, 2, 3, 2), padding=1, stride=(1, 2, 1)),
    "transposed 1d": convolution(
        F.conv_transpose1d, (1, 4, 18), (4, 3, 4), stride=3, padding=2, output_padding=1, groups=2
    ),
    "transposed 2d": convolution(F.conv_transpose2d, (1, 2, 6, 6), (2, 3, 2, 3), dilation=2),
    "transposed 3d": convolution(F.conv_transpose3d, (1, 3, 2, 3, 4), (3, 2, 2, 2, 2), stride=2),
    **{
        mode: layer(lambda m=mode: nn.Conv2d(2, 3, 3, padding=1, padding_mode=m), (1, 2, 6, 6))
        for mode in ("circular", "reflect", "replicate")
    },
    "variable kernel": plain(lambda x: F.conv1d(x[6:].view(1, 2, 33), x[:6].view(1, 2, 3))),
}

RESAMPLING = {
    "average 1d": plain(lambda x: F.avg_pool1d(x.view(2, 36), 3, 2, 1, True, False)),
    "average 3d": plain(lambda x: F.avg_pool3d(x.view(1, 2, 3, 3, 4), 2, 1)),
    "adaptive average": plain(lambda x: F.adaptive_avg_pool2d(x.view(1, 8, 9), (3, 4))),
    "max 1d": plain(lambda x: F.max_pool1d(x.view(1, 2, 36), 3, 2, 1, 2, True)),
    "max 2d": plain(lambda x: F.max_pool2d(x.view(2, 6, 6), 2)),
    "max 3d": plain(lambda x: F.max_pool3d(x.view(1, 2, 3, 3, 4), 2, 1, 1)),
    "adaptive max": plain(lambda x: F.adaptive_max_pool2d(x.view(1, 1, 8, 9), (3, 4))),
    "nearest": plain(lambda x: F.interpolate(x.view(1, 2, 36), scale_factor=1.5)),
    "linear": plain(lambda x: F.interpolate(x.view(1, 2, 36), 50, mode="linear")),
    "bicubic": plain(
        lambda x: F.interpolate(x.view(1, 2, 6, 6), (7, 9), mode="bicubic", align_corners=True)
    ),
    "trilinear": plain(lambda x: F.interpolate(x.view(1, 2, 3, 3, 4), 4, mode="trilinear")),
    "batch norm": layer(lambda: nn.BatchNorm2d(2), (1, 2, 6, 6)),
    "instance norm": layer(lambda: nn.InstanceNorm2d(2, affine=True), (1, 2, 6, 6)),
    "shuffle": plain(lambda x: F.pixel_shuffle(x.view(1, 8, 3, 3), 2)),
}

FOURIER = {
    "real": plain(lambda x: torch.fft.irfft(1j * torch.fft.rfft(x) / 8)),
    "odd": plain(lambda x: torch.fft.irfft(torch.fft.rfft(x[:63], norm="ortho") ** 2, 63)),
    "prime": plain(lambda x: torch.fft.rfft(x[:71], norm="forward").imag),
    "rows": plain(lambda x: torch.fft.rfft(x.view(8, 9), dim=0).abs()),
    "resized": plain(lambda x: torch.fft.irfft(torch.fft.rfft(x)[:9], 100)),
    "complex": plain(lambda x: torch.fft.ifft(torch.fft.fft(as_complex(x), 60).conj()).real),
    "of reals": plain(lambda x: torch.view_as_real(torch.fft.fft(x) + torch.fft.ifft(x)) / 8),
    "real 2d": plain(lambda x: torch.fft.irfft2(torch.fft.rfft2(x.view(8, 9)) * (1 + 2j), (8, 9))),
    "complex 2d": plain(
        lambda x: torch.fft.fftshift(torch.fft.fft2(as_complex(x).view(4, 9))).imag
    ),
    "hermitian": plain(lambda x: torch.fft.hfft(as_complex(x), norm="forward")),
}

COMPLEX = {
    "arithmetic": plain(lambda x: (1 / (as_complex(x) ** 2 + 9j) - 2 * as_complex(x).conj()).imag),
    "polar": plain(lambda x: torch.polar(x.cos() + 2, x).log().exp().sqrt().angle()),
    "functions": plain(lambda x: (as_complex(x).sin() + (as_complex(x) / 4).tanh()).sgn().real),
    "weights": with_constant(
        lambda x, w: (as_complex(x) @ torch.view_as_complex(w).conj()).abs(), 36, 20, 2
    ),
    "modes": with_constant(
        lambda x, w: torch.view_as_real(
            torch.einsum("ik,iok->ok", as_complex(x).view(9, 4), torch.view_as_complex(w))
        ),
        *(9, 10, 4, 2),
    ),
    "in place": plain(lambda x: as_complex(x).mul_(0.6 + 0.6j).flip(0).cumsum(0).real),
}

LINEAR_ALGEBRA = {
    "solve": plain(lambda x: torch.linalg.solve(invertible(x[:36], 6)[0], x[36:42])),
    "solve a batch": plain(lambda x: torch.linalg.solve(invertible(x, 3), x.view(8, 3, 3).sin())),
    "solve on the right": plain(
        lambda x: torch.linalg.solve(invertible(x, 6).mT, x[:24].view(2, 2, 6), left=False)
    ),
    "solve with constants": with_constant(
        lambda x, a: torch.linalg.solve(invertible(a, 8), x.view(1, 8, 9)), 64
    ),
    "inverse": plain(lambda x: torch.linalg.inv(invertible(x, 6))),
    "cholesky": plain(lambda x: torch.linalg.cholesky(positive_definite(x, 3), upper=True)),
    "cholesky solve": plain(
        lambda x: torch.cholesky_solve(x.view(2, 6, 6), positive_definite(x, 6).tril())
    ),
    "triangular": plain(
        lambda x: torch.linalg.solve_triangular(
            positive_definite(x, 6), x[:6].view(6, 1), upper=True, unitriangular=True
        )
    ),
    "small determinant": plain(lambda x: torch.linalg.det(x.view(8, 3, 3))),
    "determinant": plain(lambda x: invertible(x, 6).det() / 64),
    "log determinant": plain(lambda x: positive_definite(x, 6).logdet()),
    "factors": plain(
        lambda x: torch.linalg.lu_solve(
            *torch.linalg.lu_factor(2 * torch.eye(6, dtype=x.dtype).flip(0) + 0.1), x.view(6, 12)
        )
    ),
}

TABLES = {
    "no axes": with_constant(lambda x, u: x * u[place(x[0], 9)], 9, SIZE),
    "after an ellipsis": with_constant(lambda x, u: x[:6] * u[..., place(x[1], 9), :], 2, 9, 6),
    "two indices": with_constant(lambda x, u: x * u[place(x, 5), :, place(-x, 4) - 4].T, 5, 2, 4),
    "spline": with_constant(spline, 30),
    "buckets": with_constant(
        lambda x, u: x * u[torch.bucketize(x, torch.tensor([-1, 0.1, 1], dtype=x.dtype))], 4
    ),
    "embedding": with_constant(lambda x, u: x[:4] * F.embedding(place(x[:3], 7), u), 7, 4),
    "of the state": plain(lambda x: x[place(x, SIZE)] * x.index_select(0, x.argmax()[None])),
    "gather": plain(lambda x: x.view(8, 9).gather(1, place(x[:16].view(8, 2), 9))),
    "one hot": plain(lambda x: x[:5] * F.one_hot(place(x[:3], 5), 5)),
    "histogram": plain(lambda x: x.new_zeros(5).index_add(0, place(x, 5), x.sin())),
}

GRAPHS = {
    "sparse vector": with_sparse(lambda x, w: torch.mv(w, x), 50, SIZE),
    "sparse matrix": with_sparse(lambda x, w: torch.sparse.mm(w, x.view(12, 6)), 12, 12),
    "sparse, small": with_sparse(lambda x, w: w @ x[:4, None], 3, 4),
    "compressed": with_sparse(lambda x, w: w @ x.view(36, 2), 40, 36, layout=torch.sparse_csr),
    "sparse on the right": with_sparse(lambda x, w: x.view(2, 36) @ w, 36, 30),
    "index_add": plain(
        lambda x: x.new_zeros(12, 6).index_add(0, EDGES[0], x.view(12, 6)[EDGES[1]].tanh())
    ),
    "scatter_add": plain(lambda x: x[:12].scatter_add(0, EDGES[0], x[EDGES[1]] * x[EDGES[0]])),
    **{
        f"pooled by {how}": plain(
            lambda x, how=how: x[-14:].scatter_reduce(
                0, EDGES[0], x[:40].cos(), how, include_self=how in ("sum", "amin")
            )
        )
        for how in ("sum", "mean", "amax", "amin")
    },
}

ORDERS = {
    "sort": plain(lambda x: x.view(8, 9).sort(0, descending=True).values),
    "stable sort": plain(lambda x: x[:9] * x[:9].round().sort(stable=True).indices),
    "experts": with_constant(lambda x, u: u[x[:6].topk(2).indices].T @ x[:6].topk(2).values, 6, 5),
    "median": plain(lambda x: x.view(6, 12).median(1).values * x[:7].median()),
    "signs": plain(lambda x: torch.copysign(x.sin(), x.flip(0)) + F.hardshrink(x).fmax(x / 3)),
    "kth value": plain(lambda x: x.view(12, 6).kthvalue(2, keepdim=True).values),
}

SEQUENCES = {
    "products of variables": plain(
        lambda x: x.view(2, 4, 9).mT @ x.view(2, 4, 9) @ x.view(2, 9, 4)
    ),
    "bilinear": with_constant(lambda x, w: F.bilinear(x[:4], x[4:9], w), 3, 4, 5),
    "large products": plain(lambda x: x.outer(x).tanh()[:40] @ x.outer(x[:9]).sin() / 9),
    "attention": plain(
        lambda x: F.scaled_dot_product_attention(*[x.view(1, 2, 9, 4)] * 3, is_causal=True)
    ),
    "transformer": layer(
        lambda: nn.TransformerEncoderLayer(12, 3, 16, batch_first=True), (1, 6, 12)
    ),
    "lstm": layer(lambda: nn.LSTM(12, 9, bidirectional=True), (6, 1, 12)),
    "gru": layer(lambda: nn.GRU(9, 10, 2, batch_first=True), (2, 4, 9)),
}

INNER_GRADIENTS = {
    name: gradient_of(family[name])
    for family, names in [
        (CONVOLUTIONS, ["2d, strided", "transposed 1d", "reflect"]),
        (RESAMPLING, ["average 1d", "max 2d", "linear"]),
        (FOURIER, ["real"]),
        (LINEAR_ALGEBRA, ["solve", "inverse", "cholesky", "log determinant"]),
        (TABLES, ["spline", "of the state"]),
        (GRAPHS, ["index_add"]),
    ]
    for name in names
}

FAMILIES = {
    "convolutions": CONVOLUTIONS,
    "resampling": RESAMPLING,
    "fourier": FOURIER,
    "complex": COMPLEX,
    "linear algebra": LINEAR_ALGEBRA,
    "tables": TABLES,
    "graphs": GRAPHS,
    "orders": ORDERS,
    "sequences": SEQUENCES,
    "inner gradients": INNER_GRADIENTS,
}


def as_field(maker, dtype):
    """From SIZE numbers to SIZE numbers, each of which sums some entries of the result."""
    function = maker(lambda *shape: torch.randn(shape, dtype=torch.float64).to(dtype))

    def field(x):
        result = function(x).flatten()
        return F.pad(result, (0, -len(result) % SIZE)).view(-1, SIZE).sum(0)

    return field
