"""Copy a function that keeps values in its own attributes, as in `f.a = 1` or `f.calls += 1`."""

from contextlib import suppress
from types import CellType, CodeType, FunctionType


def has_attributes(function: FunctionType) -> bool:
    return any(not name.startswith("__") for name in vars(function))


def code_names(code: CodeType) -> set[str]:
    """The globals and attributes that this code names, in its inner functions too."""
    inner = (code_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def copy_function(function: FunctionType) -> FunctionType:
    """A copy that finds itself, not the original, under its name. So do its helpers."""
    group = _leading_back_to(function)
    scope = function.__globals__
    named = [
        name for f in group for name in code_names(f.__code__) if _is_in(scope.get(name), group)
    ]
    scope = scope.copy() if named else scope
    cells = {f: CellType() for f in group}
    twins = {f: _rebuilt(f, scope, cells) for f in group}
    for original, twin in twins.items():
        cells[original].cell_contents = twin
    scope.update({name: twins[function.__globals__[name]] for name in named})
    return twins[function]


def _rebuilt(
    function: FunctionType, scope: dict[str, object], cells: dict[FunctionType, CellType]
) -> FunctionType:
    closure = []
    for cell in function.__closure__ or ():
        content = _content(cell)
        closure.append(cells.get(content, cell) if isinstance(content, FunctionType) else cell)
    twin = FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, tuple(closure)
    )
    twin.__kwdefaults__, twin.__module__ = function.__kwdefaults__, function.__module__
    vars(twin).update(vars(function))
    return twin


def _leading_back_to(function: FunctionType) -> set[FunctionType]:
    """The function, and those of its module's functions through which it reaches itself."""
    callees: dict[FunctionType, set[FunctionType]] = {}
    pending = [function]
    while pending:
        caller = pending.pop()
        if caller not in callees:
            callees[caller] = _callees(caller)
            pending += callees[caller]
    group = {function}
    while more := {caller for caller, called in callees.items() if called & group} - group:
        group |= more
    return group


def _callees(function: FunctionType) -> set[FunctionType]:
    scope = function.__globals__
    reached = [scope.get(name) for name in code_names(function.__code__)]
    reached += [_content(cell) for cell in function.__closure__ or ()]
    return {f for f in reached if isinstance(f, FunctionType) and f.__globals__ is scope}


def _is_in(item: object, group: set[FunctionType]) -> bool:
    return isinstance(item, FunctionType) and item in group


def _content(cell: CellType) -> object:
    with suppress(ValueError):  # It is still empty.
        return cell.cell_contents
    return None
