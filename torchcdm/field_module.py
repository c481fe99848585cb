"""What the public modules share: a field and solver options, which may be set between calls."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from torchcdm.aliases import FieldLike
from torchcdm.fields import Memory
from torchcdm.fields.markers import require_callable
from torchcdm.fields.model.owners import being_loaded, being_saved, below, held_elsewhere
from torchcdm.methods import Solver

_CALLS_BETWEEN_AUDITS = 100  # Training can outgrow dt, but auditing every step would slow it.
_SAVED = "_saved_settings"  # The key under which a pickle holds the settings.


class FieldModule(nn.Module):
    """A setting that is assigned takes effect on the next call, after the constructor's checks.

    A pickle holds the settings by their public names, as plain values. It holds no private class,
    so those can change without breaking users' checkpoints.

    The field is a submodule, but it is only borrowed. Where a module above holds its weights too,
    that module's `state_dict` is the same with this one as without it.
    """

    field: FieldLike
    _default_engine = "torchdiffeq"
    _memory: Memory
    _calls = 0  # Since a setting last changed.

    def __init__(self, field: FieldLike, solver: Mapping[str, object]) -> None:
        super().__init__()
        self.field = field
        self._solver = Solver.parse(solver, engine=self._default_engine)

    def __setattr__(self, name: str, value: object) -> None:
        if isinstance(getattr(type(self), name, None), property):
            object.__setattr__(self, name, value)  # nn.Module would register a Parameter instead.
            return
        if name == "field":
            require_callable("field", value)
            if not isinstance(value, nn.Module):
                vars(self)["_modules"].pop("field", None)
        super().__setattr__(name, value)  # type: ignore[arg-type]
        if name == "field":
            self._forget_field()

    @property
    def _modules(self) -> dict[str, nn.Module | None]:
        """Without a field that holds this very module, round which torch would recurse for ever."""
        children = vars(self)["_modules"]
        field = children.get("field")
        if field is None or all(part is not self for part in below(field)):
            return children
        return {name: child for name, child in children.items() if child is not field}

    @_modules.setter
    def _modules(self, children: dict[str, nn.Module | None]) -> None:
        vars(self)["_modules"] = children

    def state_dict(self, *args: object, **options: object) -> dict[str, Tensor]:  # type: ignore[override]
        """As for any module, less the weights that a module above this one saves too.

        Args:
            *args: those of `nn.Module.state_dict`.
            **options: its keywords.
        """
        state = super().state_dict(*args, **options)  # type: ignore[call-overload]
        if (root := being_saved(state)) is not None:
            for name in held_elsewhere(self, root, borrowers=FieldModule):
                state.pop(f"{options['prefix']}{name}", None)
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A weight that is loaded elsewhere may be missing here, or be here a second time."""
        if (root := being_loaded()) is not None:
            shared = held_elsewhere(self, root, borrowers=FieldModule)
            for name in shared.keys() & nn.Module.state_dict(self, keep_vars=True).keys():
                state.setdefault(prefix + name, shared[name])
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return self._in_saved_form(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled the private attributes themselves.
        state = dict(state) if _SAVED in state else self._in_saved_form(state)
        saved = state.pop(_SAVED)
        super().__setstate__(state)
        self._solver = Solver(**saved["solver"])
        self._restore_settings(saved["own"])
        self._forget_field()

    def _in_saved_form(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """With the library's private attributes replaced by the settings that they stand for."""
        state = dict(attributes)
        state.pop("_memory", None)
        state.pop("_calls", None)
        solver = asdict(state.pop("_solver"))
        state[_SAVED] = {"solver": solver, "own": self._take_settings(state)}
        return state

    @abstractmethod
    def _take_settings(self, state: dict[str, Any]) -> dict[str, object]:
        """Remove the subclass's private attributes, of any release, and give their settings."""

    @abstractmethod
    def _restore_settings(self, settings: dict[str, Any]) -> None:
        """Adopt what `_take_settings` gave."""

    @property
    def _audit_is_due(self) -> bool:
        return self._calls % _CALLS_BETWEEN_AUDITS == 0

    @property
    def method(self) -> str:
        return self._solver.name

    @method.setter
    def method(self, value: str | None) -> None:
        self._set_option("method", value)

    @property
    def dt(self) -> float | None:
        return self._solver.dt

    @dt.setter
    def dt(self, value: float | None) -> None:
        self._set_option("dt", value)

    @property
    def rtol(self) -> float | None:
        return self._solver.rtol

    @rtol.setter
    def rtol(self, value: float | None) -> None:
        self._set_option("rtol", value)

    @property
    def atol(self) -> float | None:
        return self._solver.atol

    @atol.setter
    def atol(self, value: float | None) -> None:
        self._set_option("atol", value)

    @property
    def engine(self) -> str:
        return self._solver.engine

    @engine.setter
    def engine(self, value: str | None) -> None:
        self._set_option("engine", value)

    def _set_option(self, name: str, value: object) -> None:
        options = asdict(self._solver) | {name: value}
        self._solver = Solver.parse(options, engine=self._default_engine)
        self._calls = 0

    def _forget_field(self) -> None:
        """Have the next call check the field again."""
        self._memory = {}
        self._calls = 0
