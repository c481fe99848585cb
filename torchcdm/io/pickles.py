"""Read the data in a pickle, without importing or calling anything that it names.

Python's own unpickler sets attributes and items of whatever is on its stack. This one changes only
the lists, dicts and sets that it made itself.
"""

import pickletools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

# Shared parts let a small file stand for a huge tree. A large checkpoint has about 10⁵ entries.
_MOST_ENTRIES = 10**7
_DEEPEST = 100

_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT"),
    *("STRING", "BINSTRING", "SHORT_BINSTRING", "BINBYTES", "SHORT_BINBYTES", "BINBYTES8"),
    *("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8", "BYTEARRAY8", "NONE"),
}
_MAKERS: dict[str, Callable[[], object]] = {
    "NEWTRUE": lambda: True,
    "NEWFALSE": lambda: False,
    "EMPTY_TUPLE": tuple,
    "EMPTY_LIST": list,
    "EMPTY_DICT": dict,
    "EMPTY_SET": set,
}
_ATOMS = (str, bytes, int, float, type(None))


class Oversized(ValueError):
    """The file stands for more than can be read. The message follows the file's name."""


@dataclass(frozen=True, eq=False)
class Placeholder:
    """Stands for a global of this name, or for what it would have made."""

    name: str


def unpickle(
    stream: Any, known: Mapping[str, object], persistent: Callable[[Any], object]
) -> object:
    """The next pickle in the stream. A damaged one can raise any `Exception`.

    Args:
        stream: in memory, so that a damaged length cannot ask for more than it holds.
        known: what to take for some globals. The callable ones are called with the file's data.
        persistent: gives the object that a persistent id stands for.
    """
    machine = _Machine(_CONTAINERS | dict(known), persistent)
    for opcode, argument, _ in pickletools.genops(stream):
        machine.run(opcode.name, argument)
    content = machine.stack.pop()
    _count_entries(content, {}, depth=0)
    return content


def placeholders_in(content: object) -> Iterator[Placeholder]:
    if isinstance(content, Placeholder):
        yield content
    for part in _parts(content):
        yield from placeholders_in(part)


class _Machine:
    def __init__(self, known: Mapping[str, object], persistent: Callable[[Any], object]) -> None:
        self._known, self._persistent = known, persistent
        self.stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, object] = {}
        # An object that is given items is of a subclass of dict, and is read as a plain one.
        self._dicts: dict[Placeholder, dict[object, object]] = {}

    def run(self, opcode: str, argument: Any) -> None:
        stack = self.stack
        match opcode:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                self._marks.append(len(stack))
            case "POP" | "BUILD":  # An object's state is never set.
                stack.pop()
            case "POP_MARK":
                self._since_mark()
            case "PUT" | "BINPUT" | "LONG_BINPUT":
                self._memo[argument] = stack[-1]
            case "MEMOIZE":
                self._memo[len(self._memo)] = stack[-1]
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items = self._last(1) if opcode == "APPEND" else self._since_mark()
                _add_items(stack[-1], items)
            case "SETITEM" | "SETITEMS":
                items = self._last(2) if opcode == "SETITEM" else self._since_mark()
                if isinstance(stack[-1], Placeholder):
                    stack[-1] = self._dicts.setdefault(stack[-1], {})
                _set_items(stack[-1], items)
            case _:
                stack.append(self._made_by(opcode, argument))

    def _made_by(self, opcode: str, argument: Any) -> object:
        if opcode in _LITERALS:
            return argument
        if opcode in _MAKERS:
            return _MAKERS[opcode]()
        match opcode:
            case "GET" | "BINGET" | "LONG_BINGET":
                kept = self._memo[argument]
                return self._dicts.get(kept, kept) if isinstance(kept, Placeholder) else kept
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                return tuple(self._last(int(opcode[-1])))
            case "TUPLE":
                return tuple(self._since_mark())
            case "LIST":
                return self._since_mark()
            case "DICT":
                return _set_items({}, self._since_mark())
            case "FROZENSET":
                return _set(self._since_mark())
            case "GLOBAL":
                return self._global(*argument.split(" ", 1))
            case "STACK_GLOBAL":
                return self._global(*self._last(2))
            case "REDUCE" | "NEWOBJ":
                return call(*self._last(2))
            case "NEWOBJ_EX":
                return call(*self._last(3)[:2])
            case "OBJ":  # This and the next are the classes of Python 2.
                return call(self._since_mark()[0], ())
            case "INST":
                self._since_mark()
                return Placeholder(argument)
            case "BINPERSID":
                return self._persistent(self.stack.pop())
        raise ValueError(f"the opcode {opcode} is not one that torch.save writes")

    def _global(self, module: object, name: object) -> object:
        if not (isinstance(module, str) and isinstance(name, str)):
            raise ValueError("a global has no name")
        full_name = f"{module.replace('__builtin__', 'builtins')}.{name}"
        return self._known.get(full_name, Placeholder(full_name))

    def _last(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _since_mark(self) -> list[Any]:
        return self._last(len(self.stack) - self._marks.pop())


def call(function: object, arguments: object) -> object:
    """Only what the caller listed as known can be callable."""
    if isinstance(function, Placeholder):
        return Placeholder(function.name)
    if not (callable(function) and isinstance(arguments, tuple)):
        raise ValueError("data stands where a function should")
    return function(*arguments)


def _key(value: object) -> object:
    """Hashing tuples that are nested very deeply would crash the interpreter."""
    parts = value if isinstance(value, tuple) else (value,)
    return value if all(isinstance(part, _ATOMS) for part in parts) else Placeholder("key")


def _add_items(target: object, items: list[Any]) -> None:
    if isinstance(target, list):
        target.extend(items)
    elif isinstance(target, set):
        target.update(map(_key, items))
    elif not isinstance(target, Placeholder):
        raise ValueError("items are added to what is no list")


def _set_items(target: object, items: list[Any]) -> object:
    if not isinstance(target, dict):
        raise ValueError("items are set in what is no dict")
    target.update(zip(map(_key, items[::2]), items[1::2], strict=True))
    return target


def _listed(items: object) -> list[Any]:
    if not isinstance(items, list | tuple):
        raise ValueError("a container is made from what is no list")
    return list(items)


def _set(items: object = ()) -> set[object]:
    return set(map(_key, _listed(items)))


def _dict(pairs: object = ()) -> object:
    return _set_items({}, [item for pair in _listed(pairs) for item in _listed(pair)])


def _bytes(text: object = "", encoding: object = "latin1") -> object:
    """As the older protocols write them."""
    if isinstance(text, str) and encoding in ("latin1", "latin-1"):
        return text.encode("latin1")
    return text if isinstance(text, bytes) else Placeholder("bytes")


_CONTAINERS: dict[str, object] = {
    "collections.OrderedDict": _dict,
    "collections.defaultdict": lambda *factory: {},
    "builtins.set": _set,
    "builtins.frozenset": _set,
    "builtins.bytes": _bytes,
    "_codecs.encode": _bytes,
}


def _parts(content: object) -> list[object]:
    if isinstance(content, dict):
        return list(content.values())
    return list(content) if isinstance(content, list | tuple) else []


def _count_entries(content: object, counted: dict[int, int], depth: int) -> int:
    """Of the tree that it stands for. It refuses one that nobody could walk."""
    if depth > _DEEPEST:
        raise Oversized("holds a container that contains itself, or is nested too deeply")
    if not isinstance(content, dict | list | tuple):
        return 1
    if id(content) not in counted:
        counts = (_count_entries(part, counted, depth + 1) for part in _parts(content))
        counted[id(content)] = 1 + sum(counts)
    if counted[id(content)] > _MOST_ENTRIES:
        raise Oversized(f"holds more than {_MOST_ENTRIES:,} entries")
    return counted[id(content)]
