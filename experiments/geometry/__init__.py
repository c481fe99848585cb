"""The geometry of stability: FTLE ridges, covariant vectors and the alignment index."""
