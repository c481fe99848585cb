"""The same loss and the same optimiser in JAX, compiled as one step."""

from functools import partial

import jax
import jax.numpy as jnp

from experiments.benchmarks.steps.models import LEARNING_RATE, STEPS, TARGET

STEPS_BETWEEN_FACTORINGS = 10


def network(weights, x):
    w1, b1, w2, b2, w3, b3 = weights
    return w3 @ jax.nn.silu(w2 @ jax.nn.silu(w1 @ x + b1) + b2) + b3


def lorenz(weights, state):
    (sigma, rho, beta), (x, y, z) = weights[0], state
    return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def rnn(weights, h, u):
    w_input, w_hidden, b_input, b_hidden = weights
    return jnp.tanh(w_input @ u + b_input + w_hidden @ h + b_hidden)


FIELDS = {"network": network, "lorenz": lorenz, "rnn": rnn}


def with_tangents(field, y):
    """Row 0 of y is the state, and the others are tangent vectors."""
    value, jvp = jax.linearize(field, y[0])
    return jnp.concatenate([value[None], jax.vmap(jvp)(y[1:])])


def rk4(field, y, dt):
    """The 3/8 rule, as in torchdiffeq."""
    k1 = with_tangents(field, y)
    k2 = with_tangents(field, y + dt * k1 / 3)
    k3 = with_tangents(field, y + dt * (k2 - k1 / 3))
    k4 = with_tangents(field, y + dt * (k1 - k2 + k3))
    return y + dt * (k1 + 3 * (k2 + k3) + k4) / 8


def householder(vectors):
    q, r = jnp.linalg.qr(vectors.T)
    return q.T, jnp.abs(jnp.diagonal(r))


def gram_schmidt(vectors):
    """XLA fuses this over the batch, which beats LAPACK for a few vectors."""
    done, lengths = [], []
    for vector in vectors:
        for earlier in done:
            vector = vector - (earlier * vector).sum() * earlier
        lengths.append(jnp.sqrt((vector * vector).sum()))
        done.append(vector / lengths[-1])
    return jnp.stack(done), jnp.stack(lengths)


def loss_of(name, case, factor, checkpoint):
    """A function of the weights and of the first frame (k, n)."""
    field, states = FIELDS[name], jnp.asarray(case.states.numpy())
    stretches = STEPS // STEPS_BETWEEN_FACTORINGS
    inputs = jnp.zeros((STEPS, len(states), 0)) if case.dt else jnp.asarray(case.inputs.numpy())
    inputs = inputs.reshape(stretches, STEPS_BETWEEN_FACTORINGS, *inputs.shape[1:])

    def exponents(weights, frame, x, own_inputs):
        def step(y, u):
            if case.dt:
                return rk4(partial(field, weights), y, case.dt), None
            return with_tangents(partial(field, weights, u=u), y), None

        def stretch(y, its_inputs):
            y, _ = jax.lax.scan(jax.checkpoint(step) if checkpoint else step, y, its_inputs)
            vectors, lengths = factor(y[1:])
            return jnp.concatenate([y[:1], vectors]), jnp.log(lengths)

        _, logs = jax.lax.scan(stretch, jnp.concatenate([x[None], frame]), own_inputs)
        return logs.sum(0) / (STEPS * (case.dt or 1))

    def loss(weights, frame):
        found = jax.vmap(partial(exponents, weights, frame), (0, 2))(states, inputs)
        return jnp.square(found - TARGET).sum(1).mean()

    return loss


class Trainer:
    """Adam, with torch's default constants."""

    def __init__(self, name, case, factor, checkpoint):
        self.loss = loss_of(name, case, factor, checkpoint)
        self.weights = [jnp.array(each.detach().numpy()) for each in case.model.parameters()]
        zeros = [jnp.zeros_like(each) for each in self.weights]
        self._state = self.weights, zeros, zeros, jnp.float32(0), jax.random.key(0)
        self._frame_shape = (case.states.shape[1], case.k)
        self._step = jax.jit(self._next_state)

    def step(self):
        self._state = jax.block_until_ready(self._step(*self._state))

    def _next_state(self, weights, means, squares, count, key):
        key, drawn = jax.random.split(key)
        frame = jnp.linalg.qr(jax.random.normal(drawn, self._frame_shape))[0].T
        gradients, count = jax.grad(self.loss)(weights, frame), count + 1
        means = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, means, gradients)
        squares = jax.tree.map(lambda s, g: 0.999 * s + 0.001 * g * g, squares, gradients)

        def updated(weight, mean, square):
            size = jnp.sqrt(square / (1 - 0.999**count)) + 1e-8
            return weight - LEARNING_RATE * mean / (1 - 0.9**count) / size

        return jax.tree.map(updated, weights, means, squares), means, squares, count, key
