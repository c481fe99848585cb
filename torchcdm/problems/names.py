"""The names that people give to a field's arguments."""

TIME_NAMES = frozenset({"t", "time"})
INPUT_NAMES = frozenset(
    stem + ending
    for stem in ("u", "input", "action", "control")
    for ending in ("", "s", "_t", "_k")
)
