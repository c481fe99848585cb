import pytest

import torchcdm as cdm


@pytest.mark.parametrize(
    ("call", "arguments", "slip", "meant"),
    [
        (cdm.lyapunov_spectrum, [1], "transeint", "transient"),
        (cdm.lyapunov_spectrum, [1], "rtoll", "rtol"),
        (cdm.sweep, [1, {}], "sead", "seed"),
        (cdm.ftle_field, [1], "t_0", "t0"),
        (cdm.covariant_vectors, [[0, 1]], "transients", "transient"),
    ],
)
def test_a_misspelt_keyword_names_the_nearest_one(call, arguments, slip, meant):
    with pytest.raises(TypeError, match=f"{slip!r}.*Did you mean {meant!r}"):
        call(lambda x: -x, [1.0], *arguments, **{slip: 1})
