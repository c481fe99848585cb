import torch


def test_the_logarithm_of_gamma_compiles_on_both_sides_of_zero(assert_compiles):
    x = torch.tensor([[0.01, 1.4616, 250.0], [-0.3, -4.7, 3.0]], dtype=torch.float64)
    assert_compiles(lambda t, x: torch.lgamma(x), x)
