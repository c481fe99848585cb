"""A whole training step of the `spectrum` penalty, beside the same step under `jax.jit`."""
