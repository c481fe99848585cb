"""What an attractor is made of: orbits, equilibria, cycles, sections and basins."""
