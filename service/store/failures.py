"""What can go wrong with Redis, told apart by the code with which its error replies begin."""

from collections.abc import Iterator
from contextlib import contextmanager

from redis import exceptions


class RedisAway(Exception):
    """Redis cannot serve the command now. The command may or may not have taken effect."""


class PrimaryLost(RedisAway):
    """The link broke, or the server is no longer the primary for these keys. Another may be."""


class RedisFull(RedisAway):
    """Redis has reached its `maxmemory`."""


class DiskFull(RedisAway):
    """Redis has no room on its disk."""


class CannotPersist(RedisAway):
    """Redis takes no writes, since it cannot write to its disk for some other reason."""


class NotReplicated(RedisAway):
    """Too few replicas are there to take a write."""


class RedisForbids(RedisAway):
    """Redis refuses the credentials, or its ACL a command or a key."""


class WrongAddress(RedisAway):
    """The URL does not say what the server is."""


class KeysDamaged(Exception):
    """Redis refused a command because of what the keys hold."""


# The C library's words for ENOSPC, EDQUOT and EFBIG, which Redis passes on.
NO_ROOM = ("No space left on device", "quota exceeded", "File too large")
# Within a script, Redis 7.0 and later releases each have their own words for NOPERM, under the code ERR.
_FORBIDDEN_IN_SCRIPT = ("The user executing the script", "ACL failure in script")
_MOVED = (exceptions.ReadOnlyError, exceptions.AskError, exceptions.ClusterDownError)


def _of_reply(error: exceptions.ResponseError) -> type[Exception]:
    """redis-py turns the codes that it knows into classes, and leaves the others at the head of the text."""
    text = str(error)
    if isinstance(error, exceptions.OutOfMemoryError):
        return RedisFull
    if isinstance(error, exceptions.NoPermissionError) or text.startswith(_FORBIDDEN_IN_SCRIPT):
        return RedisForbids
    if isinstance(error, _MOVED) or text.startswith(("UNBLOCKED", "REDIRECT", "WAIT cannot be used with replica")):
        return PrimaryLost
    if text.startswith("MISCONF"):
        return DiskFull if any(words in text for words in NO_ROOM) else CannotPersist
    if text.startswith("NOREPLICAS"):
        return NotReplicated
    if isinstance(error, exceptions.TryAgainError) or text.startswith("BUSY"):
        return RedisAway
    return KeysDamaged


@contextmanager
def classified() -> Iterator[None]:
    try:
        yield
    except exceptions.ResponseError as error:
        raise _of_reply(error)(str(error)) from error
    except exceptions.AuthenticationError as error:
        raise RedisForbids(str(error)) from error
    except (exceptions.RedisError, OSError) as error:
        raise PrimaryLost(str(error)) from error
