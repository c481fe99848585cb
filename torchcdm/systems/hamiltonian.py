"""Hamilton's equations from an energy function."""

import inspect
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError, checked_keywords
from torchcdm.fields.checks.differences import Differences, ladder
from torchcdm.fields.probes import noise
from torchcdm.fields.tracing import Watch, is_traced

Energy = Callable[..., Tensor]
# Under torch.func, their second derivatives go wrong with no error once they are optimised.
_SCRIPTS = (torch.jit.ScriptModule, torch.jit.ScriptFunction, torch.ScriptMethod)
# How an energy fails when it is called with a shape, or under a transform, that it cannot take.
_CALL_ERRORS = (RuntimeError, IndexError, ValueError, TypeError, AssertionError)
_CHECKED_ROWS = 4  # A missing force shows at almost any state, and each costs a dozen calls.
_STEP_DECADES = range(2, 8)  # From steps that curvature spoils, to those that round-off does.
_LEAST_MOVE = 0.1  # Of the largest coordinate, so that one which is zero is moved too.


@checked_keywords
class Hamiltonian(nn.Module):
    """Hamilton's equations q̇ = ∂H/∂p, ṗ = −∂H/∂q, for states x = (q, p) of shape (..., 2m).

    Args:
        energy: H, as a function or a module. It is called as `energy(q, p)` if it has two required
            arguments, and as `energy(x)` if it has one. It may be written for a batch or for one
            member: it is shown one member at a time, so members cannot mix. Gradients reach its
            parameters.

    >>> pendulum = Hamiltonian(lambda q, p: p**2 / 2 - torch.cos(q))
    >>> pendulum(0.0, torch.tensor([0.0, 2.0])).abs().tolist()
    [2.0, 0.0]
    """

    def __init__(self, energy: Energy) -> None:
        super().__init__()
        self._takes_pair = _takes_pair(energy)
        self.energy = energy
        parts = energy.modules() if isinstance(energy, nn.Module) else [energy]
        self._scripted = any(isinstance(part, _SCRIPTS) for part in parts)

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (∂H/∂p, −∂H/∂q), of shape (..., 2m).

        Args:
            t: the time, which has no effect.
            state: the m positions and then the m momenta, of shape (..., 2m).
        """
        if state.ndim == 0 or state.shape[-1] % 2:
            raise ValueError(
                "A Hamiltonian state is (q, p), so its last axis must have an even length, but it "
                f"has shape {tuple(state.shape)}."
            )
        gradient = self._gradient(state.reshape(-1, state.shape[-1])).reshape(state.shape)
        by_q, by_p = gradient.chunk(2, -1)
        return torch.cat([by_p, -by_q], -1)

    def _gradient(self, x: Tensor) -> Tensor:
        """∇H for each row of x, by the first way of calling the energy that works."""
        failures = []
        ways = [_looped] if self._scripted else [_vectorised, _looped]
        for differentiate in ways:
            for as_batch in (False, True):
                energy = partial(self._member_energy, as_batch=as_batch)
                watch = Watch()
                try:
                    gradient = differentiate(partial(_watched, energy, watch), x)
                except FieldError:
                    raise
                except _CALL_ERRORS as error:
                    failures.append(error)
                    continue
                if watch.own_cuts and not is_traced():
                    _require_whole_gradient(energy, x, gradient, watch)
                return gradient
        alone, in_batch = failures[-2:]
        causes = f"For one state of shape ({x.shape[1]},): {alone}"
        if str(in_batch) != str(alone):
            causes += f"\nAs a batch of one: {in_batch}"
        raise FieldError(f"The energy could not be differentiated. {causes}") from alone

    def _member_energy(self, x: Tensor, as_batch: bool) -> Tensor:
        x = (x[None] if as_batch else x).clone()  # The energy may write to its input.
        value = self.energy(*x.chunk(2, -1)) if self._takes_pair else self.energy(x)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = f"{value.numel()} numbers" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"it must return a tensor with one number for each state, but gave {got}. "
                "Sum over the coordinates with torch."
            )
        return value.sum()


def _vectorised(energy: Energy, x: Tensor) -> Tensor:
    return torch.func.vmap(torch.func.grad(energy))(x)


def _looped(energy: Energy, x: Tensor) -> Tensor:
    """For what torch.func refuses: branches on values, counters, autograd used inside."""
    keep_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x if x.requires_grad else x.clone().requires_grad_()
        total = torch.stack([energy(member) for member in x.unbind()]).sum()
        if not total.requires_grad:  # A constant energy, whose gradient is zero.
            total = total + 0 * x.sum()
        return torch.autograd.grad(total, x, create_graph=keep_graph, materialize_grads=True)[0]


def _watched(energy: Energy, watch: Watch, x: Tensor) -> Tensor:
    with watch:
        return energy(x)


def _require_whole_gradient(energy: Energy, x: Tensor, gradient: Tensor, watch: Watch) -> None:
    """A term that leaves autograd drops out of the force, and no check of the field could tell.

    Many cuts are harmless, such as one for a log, so differences of the energy decide.
    """
    x = x.detach()[:_CHECKED_ROWS]
    gradient = gradient.detach()[:_CHECKED_ROWS]
    largest = x.abs().amax(1, keepdim=True)
    direction = noise(x, 0) * (x.abs() + _LEAST_MOVE * largest.where(largest > 0, 1))
    eps = max(watch.eps, torch.finfo(x.dtype).eps)

    def energies(points: Tensor) -> Tensor:
        with torch.enable_grad():  # The energy may use autograd itself.
            values = [energy(point.requires_grad_()) for point in map(Tensor.clone, points)]
        return torch.stack(values).detach()[:, None]

    quotients = [
        (energies(x + step * direction) - energies(x - step * direction)) / (2 * step)
        for step in ladder(_STEP_DECADES, eps)
    ]
    if len(quotients) < 2:  # The precision is too coarse to tell.
        return
    differences = Differences(torch.stack(quotients), energies(x), eps)
    if not differences.match((gradient * direction).sum(1, keepdim=True)):
        raise FieldError(
            "a term of the energy cuts its gradient, so a force would be missing. "
            f"The state goes through {watch.likeliest_cut()}."
        )


def _takes_pair(energy: Energy) -> bool:
    """Whether the energy is called as `energy(q, p)`."""
    if not callable(energy):
        raise TypeError(f"energy must be a function or a module, but got {energy!r}.")
    function = energy.forward if isinstance(energy, nn.Module) else energy
    if hasattr(function, "schema"):  # TorchScript
        arguments = function.schema.arguments
        names = [a.name for a in arguments if a.name != "self" and not a.has_default_value()]
    else:
        names = [
            name
            for name, p in inspect.signature(function).parameters.items()
            if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
    if len(names) > 2 or "t" in names or names == ["p", "q"]:
        raise TypeError(
            f"energy must be called as energy(q, p) or energy(x), but takes ({', '.join(names)})."
        )
    return len(names) == 2
