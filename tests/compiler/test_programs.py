"""Every family of operations, alone and in random programs, against eager torch."""

import random

import pytest
import torch
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

import torchcdm as cdm
from tests.compiler.catalogue import FAMILIES, SIZE, as_field

DTYPES = [torch.float64, torch.float32]
MAKERS = [maker for family in FAMILIES.values() for maker in family.values()]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # torch's, of sparse tensors.


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_use_of_a_family(family, dtype, assert_compiles):
    """They are one field, since a build takes longer than a comparison."""
    fields = [as_field(maker, dtype) for maker in FAMILIES[family].values()]

    def together(x):
        return torch.cat([field(part) for field, part in zip(fields, x.split(SIZE), strict=True)])

    assert_compiles(together, torch.randn(2, SIZE * len(fields), dtype=dtype))


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_of_all_the_operations(seed, assert_compiles):
    choose, dtype = random.Random(seed), DTYPES[seed % 2]
    torch.manual_seed(seed)
    steps = [(as_field(choose.choice(MAKERS), dtype), choose.randint(0, i)) for i in range(4)]

    def program(x):
        values = [x]
        for field, earlier in steps:
            values.append((field(values[-1]) / 4).tanh() + values[earlier].roll(seed) / 2)
        return values[-1]

    assert_compiles(program, torch.randn(3, SIZE, dtype=dtype), k=1 + seed)


@pytest.mark.parametrize("n", [48, 50, 64, 99, 128, 360, 1024])
def test_a_split_transform_differentiates_a_wave(n, compiled):
    k = torch.arange(n // 2 + 1, dtype=torch.float64)
    angle = 2 * torch.pi * torch.arange(n, dtype=torch.float64) / n
    kernel = compiled(lambda x: torch.fft.irfft(1j * k * torch.fft.rfft(x), n), angle.sin(), k=1)
    value, tangent = kernel.fused((5 * angle).sin()[None], (17 * angle).cos()[None, :, None])
    torch.testing.assert_close(value[0], 5 * (5 * angle).cos(), rtol=0, atol=1e-10)
    torch.testing.assert_close(tangent[0, :, 0], -17 * (17 * angle).sin(), rtol=0, atol=1e-10)


def test_small_solves_and_tables_keep_their_members_apart(assert_compiles):
    """Members share a vector here, and each has its own pivots and its own places."""
    table = torch.randn(5, 4, dtype=torch.float64)

    def field(x):
        row = table[(x[0].detach().sigmoid() * 5).long()]
        return torch.linalg.solve(x.view(2, 2), row.view(2, 2)).flatten() + x[x.argmax()]

    assert assert_compiles(field, torch.randn(11, 4, dtype=torch.float64), 1e-8).source.small


@pytest.mark.parametrize("p", [1, 2])
def test_distances_between_particles(p, assert_compiles):
    def field(x):
        points = x.view(4, 2)
        return ((-torch.cdist(points, points, p)).exp() @ points).flatten()

    assert_compiles(field, torch.randn(3, 8, dtype=torch.float64))


def test_a_refusal_says_where_the_field_branches():
    def field(x):
        return -x if x.sum() > 0 else -2 * x

    line = field.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=f"in line {line} of test_programs.py"):
        cdm.lyapunov_spectrum(field, [1.0], 1, engine="fused")


UNARY = [torch.tanh, torch.sin, torch.exp, torch.log, torch.sqrt, torch.relu, torch.neg, torch.abs]
UNARY += [lambda x: x.roll(1), lambda x: x.flip(0), lambda x: x - x.mean(), lambda x: x**3]
UNARY += [lambda x: torch.cat([x[1:], x[:1] * 0.5]), lambda x: x * x[0], lambda x: 1 / x]
BINARY = [torch.add, torch.sub, torch.mul, torch.div, lambda a, b: torch.where(a > b, a, b * b)]
FIELDS = st.recursive(
    st.sampled_from(UNARY),
    lambda parts: st.one_of(
        st.builds(lambda f, g: lambda x: f(g(x)), parts, parts),
        st.builds(lambda op, f, g: lambda x: op(f(x), g(x)), st.sampled_from(BINARY), parts, parts),
    ),
    max_leaves=8,
)


@settings(max_examples=15, phases=[Phase.generate])  # Shrinking would build hundreds of kernels.
@given(
    first=FIELDS,
    second=FIELDS,
    n=st.sampled_from([2, 5, 70]),
    special=st.sampled_from([torch.nan, torch.inf, 0.0]),
)
def test_random_fields_agree_with_eager_torch_even_where_not_finite(
    first, second, n, special, assert_compiles
):
    x = torch.randn(9, n, dtype=torch.float64, generator=torch.Generator().manual_seed(n))
    x[-1, 0], x[:4] = special, x[:4].abs()
    try:
        assert_compiles(lambda y: first(y) + y.sin() * second(y), x, 1e-8)
    except cdm.FieldError:  # It is finite nowhere, so its Jacobian cannot be checked.
        reject()
