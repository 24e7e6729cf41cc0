"""How planning can fail. An unreachable need is not among them: it is a shortfall."""

from wattherd.domain.errors import InputError, SetupError


class SolverError(SetupError):
    """The solver gave no plan or bid. The optimizer keeps the last plan, or makes a safe bid."""


class TimeLimitError(SolverError):
    """The solver ran out of time."""

    def __init__(self, message: str = "planning ran out of time; raise the time limit") -> None:
        super().__init__(message)


class NeedsGeneralModelError(InputError):
    """The flow engine was asked for, and would not be exact."""
