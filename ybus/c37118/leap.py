"""Leap seconds. Epoch time has no place for one, so its frames carry the SOC of a neighbour, and are not used."""

from datetime import UTC, datetime

from ybus.c37118.quality import LEAP_OCCURRED, LEAP_PENDING

_DAY = 86_400


def begins_a_month(seconds: int) -> bool:
    """Whether a leap second may come just before this epoch second."""
    return seconds % _DAY == 0 and datetime.fromtimestamp(seconds, UTC).day == 1


def is_leap_second(soc: int, time_quality: int, *, repeated: bool) -> bool:
    """Whether a frame is of 23:59:60. `repeated` says that its stream has already passed its time.

    Some devices count that second as the midnight after it, and others as the second before it. The flag for
    the direction is not needed, since a second that is deleted has no frames.
    """
    if not time_quality & (LEAP_PENDING | LEAP_OCCURRED):
        return False
    occurred = bool(time_quality & LEAP_OCCURRED)
    return (begins_a_month(soc) and not occurred) or (begins_a_month(soc + 1) and (occurred or repeated))
