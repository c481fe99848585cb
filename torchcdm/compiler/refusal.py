"""The one way in which the compiler declines a job. Any other exception from it is a mistake."""


class Unfusable(Exception):
    """Why a job cannot be compiled, as a clause that can follow "because".

    A `fault` is something that should have worked, so it is worth a warning on any job.
    """

    def __init__(self, reason: str, fault: bool = False) -> None:
        super().__init__(reason)
        self.fault = fault
