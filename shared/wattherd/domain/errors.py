"""Errors that a user can put right."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the place."""

    def __init__(self, cause: str, *, file: object = None, line: int | None = None) -> None:
        self.cause = cause
        self.file = None if file is None else str(file)
        self.line = line
        place = [part for part in (self.file, None if line is None else f"line {line}") if part]
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)


class SetupError(RuntimeError):
    """A server or a service could not be started or reached."""


class NotFoundError(InputError):
    """`listed_by` is the command whose `list` shows those that there are."""

    def __init__(self, what: str, listed_by: str) -> None:
        self.fact = f"there is no {what}"
        super().__init__(f"{self.fact}; see `wattherd {listed_by} list`")


class StoreAwayError(Exception):
    """The store is known to be unreachable, or cannot promise that a write will last."""


class DatabaseAwayError(StoreAwayError):
    """The records cannot be read or changed now. Charging does not need them."""


class StaleEditError(InputError):
    """The record is no longer as its editor saw it."""


class RefusedEditError(SetupError):
    """The config is valid, but does not fit what is stored."""

    def __init__(self, refusals: list[str]) -> None:
        causes = "".join(f"\n- {refusal}." for refusal in refusals)
        super().__init__(f"the config is refused, and nothing was changed:{causes}")
