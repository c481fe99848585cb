"""Jacobians and exponents by plain autograd, for the regulariser to be compared with."""

import torch


def jacobian(f, x):
    """f(x) and its Jacobian for each row, with their graphs."""
    x = x.clone() if x.requires_grad else x.detach().requires_grad_()
    y = f(x)
    rows = [torch.autograd.grad(entry.sum(), x, create_graph=True)[0] for entry in y.unbind(1)]
    return y, torch.stack(rows, 1)


def product(step, x, steps):
    """The Jacobian of `step(i, x)` over these step numbers."""
    M = torch.eye(x.shape[1], dtype=x.dtype)
    for i in steps:
        x, A = jacobian(lambda x, i=i: step(i, x), x)
        M = A @ M
    return M


def ftle(step, x, steps, span):
    return torch.linalg.svdvals(product(step, x, steps))[:, 0].log() / span


def euler(f, dt):
    """A step of the flow f(t, x), by its number."""
    return lambda i, x: x + dt * f(i * dt, x)


def assert_same(found, expected, tensors):
    """In value, and in the gradient of a general function of it."""
    torch.testing.assert_close(found, expected)
    gradients = [
        torch.autograd.grad(values.sin().sum(), tensors, materialize_grads=True, retain_graph=True)
        for values in (found, expected)
    ]
    torch.testing.assert_close(*gradients)
