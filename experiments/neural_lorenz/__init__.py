"""Train a neural ODE on Lorenz trajectories, and diagnose it beside the true system."""
