"""What a setting meant in version 1 of the formats, where it was left out."""


def method_of_version_1(dt: float | None) -> str:
    """The method of a flow for which none was named. The tolerance had no say in it."""
    return "dopri5" if dt is None else "rk4"
