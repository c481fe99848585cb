"""Table II. The oscillator's rates in the three eigenbases, beside their closed forms."""

import cmath
import math

import torchcdm as cdm


def run(omega, gammas):
    rows = []
    for gamma in gammas:
        oscillator = cdm.systems.HarmonicOscillator(omega, gamma)
        forms = {
            "symmetric": ("(−γ ± √(γ² + (1 − ω²)²))/2", math.hypot(gamma, 1 - omega**2)),
            "antisymmetric": ("−γ/2", 0),
            "eigen": ("(−γ ± Re √(γ² − 4ω²))/2", cmath.sqrt(gamma**2 - 4 * omega**2).real),
        }
        for basis, (form, root) in forms.items():
            rates = cdm.local_spectrum(oscillator, [1.0, 0.0], basis).rates.tolist()
            for rate, sign in zip(rates, [1, -1], strict=True):
                rows.append((omega, gamma, basis, rate, form, (sign * root - gamma) / 2))
    names = ["omega", "gamma", "basis", "rate", "closed form", "its value"]
    return None, dict(zip(names, zip(*rows, strict=True), strict=True))
