"""Which commands a device is due: its configuration when none is known to hold, and then the start of its data."""

import math
import time

from ybus.c37118 import Command, Decoder, command_frame

ASK_AGAIN_SECONDS = 1.0


class Commander:
    """A device that does not answer for one kind of configuration frame is asked for the other, in turn."""

    def __init__(self, idcode: int, first_cfg: int | None) -> None:
        self.started = False
        self._idcode = idcode
        self._requests = [Command.SEND_CFG_2, Command.SEND_CFG_3][:: -1 if first_cfg == 3 else 1]
        self._asked_at = -math.inf
        self._unanswered = 0
        self._announcing = False

    def due(self, decoder: Decoder, now: float) -> list[bytes]:
        if decoder.configuration(self._idcode) is None:
            if now - self._asked_at < ASK_AGAIN_SECONDS:
                return []
            # The first choice is asked for twice, since a slow answer must not be overtaken by the other kind.
            request = self._requests[self._unanswered >= 2 and self._unanswered % 2 == 0]
            self._asked_at, self._unanswered = now, self._unanswered + 1
            return [self.frame(request)]
        commands = [] if self.started else [Command.START]
        # Some devices of the 2005 edition set STAT bit 10 only once they have changed.
        if decoder.is_announcing(self._idcode) and not self._announcing:
            commands.append(self._requests[0])
        self.started, self._announcing = True, decoder.is_announcing(self._idcode)
        self._asked_at, self._unanswered = -math.inf, 0
        return list(map(self.frame, commands))

    def frame(self, command: Command) -> bytes:
        return command_frame(self._idcode, command, time.time())
