"""The refusals that the service answers with. Each becomes an RFC 9457 problem document."""

from typing import Any


class ServiceError(Exception):
    """`code` is stable. `detail` names the cause and what to do. `extra` holds further members of the document."""

    def __init__(self, status: int, code: str, detail: str, **extra: Any) -> None:
        # Users' text can hold lone surrogates, which no reply could encode.
        self.status, self.code, self.detail = status, code, detail.encode(errors="backslashreplace").decode()
        self.extra = extra
        super().__init__(self.detail)

    def __reduce__(self) -> tuple[Any, ...]:
        """Subclasses have other signatures, so the default could not rebuild them in another process."""
        return type(self).__new__, (type(self), self.detail), self.__dict__


class Malformed(ServiceError):
    """The body cannot be read at all."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(400, code, detail)


class Invalid(ServiceError):
    """The body can be read, but not used."""

    def __init__(self, code: str, detail: str, **extra: Any) -> None:
        super().__init__(422, code, detail, **extra)


class NotFound(ServiceError):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(404, code, detail)


class Conflict(ServiceError):
    """The request is sound, but not for the feeder as it stands."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(409, code, detail)


class TooLarge(ServiceError):
    def __init__(self, detail: str) -> None:
        super().__init__(413, "too_large", detail)


class UnreadableState(ServiceError):
    """Stored state that is damaged (`state_damaged`) or from a later release (`state_too_new`)."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(503, code, detail)
