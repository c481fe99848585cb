"""The figures and tables of Das and Green's paper. Run `python -m experiments.paper`."""
