"""Table I. The rate and the equation of motion of a state of each eigenbasis."""

import torch

import torchcdm as cdm


def run(henon_heiles, lorenz):
    rows = [
        *entries("Hénon–Heiles", cdm.systems.HenonHeiles(), henon_heiles, hamiltonian=True),
        *entries("Lorenz", cdm.systems.Lorenz(), lorenz, hamiltonian=False),
    ]
    names = ["system", "basis", "rate", "closed form", "its value", "dρ/dt", "its error"]
    return None, dict(zip(names, zip(*rows, strict=True), strict=True))


def entries(name, field, x, hamiltonian):
    A = cdm.stability_matrix(field, x)
    plus, minus = cdm.split(A + 0j)
    for basis in ["symmetric", "antisymmetric", "eigen"]:
        local = cdm.local_spectrum(field, x, basis)
        rho = cdm.pure_state(local.vectors.mT + 0j)
        if basis == "symmetric":
            rate = "Eig A₊", torch.linalg.eigvalsh(plus).flip(0)
            motion = "[A₋, ρ]", minus @ rho - rho @ minus
        elif basis == "eigen":
            rate = "Re Eig A", torch.linalg.eigvals(A).real.sort(descending=True).values
            motion = "0", torch.zeros_like(rho)
        elif hamiltonian:
            rate = "0", torch.zeros(len(A))
            motion = "{A₊, ρ}", plus @ rho + rho @ plus
        else:
            rate = "Tr(A₊ρ)", cdm.expect(plus, rho)
            motion = "{A₊, ρ} − 2rρ", plus @ rho + rho @ plus - 2 * rate[1][:, None, None] * rho
        errors = torch.linalg.matrix_norm(cdm.density_derivative(A, rho, "normalized") - motion[1])
        for found, value, error in zip(local.rates, rate[1], errors, strict=True):
            yield name, basis, found.item(), rate[0], value.item(), motion[0], error.item()
