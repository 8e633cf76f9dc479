"""What a frame says about its own worth: the STAT word, and the time quality in FRACSEC's high byte.

Source: IEEE C37.118.2-2011, 6.2.2 and 6.3.1.
"""

from collections.abc import Container
from typing import Literal

Doubt = Literal["modified", "time_quality", "phasor_type"]
"""What a user may accept, for devices that always flag it or flag it wrongly."""

DATA_INVALID = 0x8000
SYNC_LOST = 0x2000
TRIGGER = 0x0800
CONFIGURATION_CHANGE = 0x0400
UNLOCKED_TIME = 0x0030
TRIGGER_REASON = 0x000F
_MODIFIED = 0x0200
_FAULTS = (
    (0xC000, "data error or test mode"),
    (SYNC_LOST, "clock not synchronised"),
    (0x1000, "time stamped on arrival"),
)

LEAP_OCCURRED, LEAP_PENDING = 0x20, 0x10
_CLOCK_FAILURE = 0xF
# Both scales go in powers of ten. 10 µs is the last step within the 26 µs that a vector error of 1 % allows at 60 Hz.
_MESSAGE_CODE_OF_10_US, _PMU_CODE_OF_10_US = 5, 3
_POOR_CLOCK = "clock may be more than 10 µs off"


def status_fault(stat: int, accepted: Container[Doubt] = ()) -> str | None:
    """Why a STAT word forbids the use of its phasors, if it does. A trigger or a coming change does not."""
    for bits, fault in _FAULTS:
        if stat & bits:
            return fault
    if stat & _MODIFIED and "modified" not in accepted:
        return "data modified or interpolated"
    if "time_quality" in accepted:
        return None
    if stat & UNLOCKED_TIME:
        return "clock unlocked for 10 s or more"
    return _POOR_CLOCK if stat >> 6 & 0x7 > _PMU_CODE_OF_10_US else None


def clock_fault(time_quality: int, accepted: Container[Doubt] = ()) -> str | None:
    """Why a message's time quality forbids the use of its time, if it does."""
    code = time_quality & 0xF
    if code == _CLOCK_FAILURE:
        return "clock failure"
    return _POOR_CLOCK if code > _MESSAGE_CODE_OF_10_US and "time_quality" not in accepted else None
