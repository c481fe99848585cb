"""Studies of training with a stability penalty."""
