"""A file for each explicit Runge–Kutta method. Its name is the method's, and it defines TABLEAU."""
