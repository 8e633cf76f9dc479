"""What the joining has to tell an operator, so that estimation never stalls without a word."""

from math import inf

from estimator.results import Problem
from service.feeder.joining.joiner import Joiner
from service.feeder.joining.masks import Mask, members
from service.feeder.parsing import moment, quoted

# One or two are an old request retried; more are a stream.
_LATE_STREAM = 3
_MOST_NAMED = 5


def last_seen(joiner: Joiner) -> dict[str, float | None]:
    """Each meter's newest stamp, or its latest if the newest was wild. None if it has sent nothing."""
    seen: dict[str, float | None] = {}
    stamps = zip(joiner.meters.seen.tolist(), joiner.clock.stamps.tolist(), strict=True)
    for meter, (newest, latest) in zip(joiner.meters.channels.meters, stamps, strict=True):
        wild = newest > joiner.clock.latest and latest > -inf
        seen[meter.id] = None if newest == -inf else latest if wild else newest
    return seen


def problems(joiner: Joiner, *, needs_every_meter: bool) -> list[Problem]:
    found = [_silent(joiner, index, needs_every_meter) for index in sorted(joiner.meters.silent_since)]
    clock = joiner.clock
    if clock.stalled and (stopped := clock.live & ~clock.running):
        detail = (
            f"samples are held up, because most meters have stopped while {_named(joiner, clock.running)} went on; "
            f"check the gateway of {_named(joiner, stopped)}"
        )
        found.append(Problem("meters_stalled", detail))
    if joiner.late_in_a_row >= _LATE_STREAM:
        detail = (
            f"the last {joiner.late_in_a_row:,} samples or shares were more than {clock.horizon:,g} s behind the "
            f"feeder's time, {moment(clock.now)}, and were not used; check the sender's clock, raise \"horizon\", "
            "or replay older data into a feeder of its own"
        )
        found.append(Problem("samples_late", detail))
    return found


def _silent(joiner: Joiner, index: int, needs_every_meter: bool) -> Problem:
    meters, clock = joiner.meters, joiner.clock
    meter, listed, since = meters.channels.meters[index], meters.channels.listed, moment(meters.silent_since[index])
    if meters.live >> index & 1:
        dead = members(meters.silent & meters.channels_of(1 << index))
        detail = f"has sent no {' and no '.join(meters.channels.quantity(channel) for channel in dead)} since {since}"
    elif meters.seen[index] == -inf:
        remedy = 'take it out of "meters"' if listed else 'declare the bus with meter "none"'
        detail = f"has never sent a reading; connect it, or {remedy}"
    elif meters.unjoined >> index & 1:
        offset = float(clock.stamps[index]) - clock.now
        if abs(offset) <= clock.wait:
            cause = "its times do not agree with the others' within 1 ms; check its clock"
        elif offset > 0:
            cause = f"its last was stamped {offset:,.0f} s ahead of the others; check its clock"
        else:
            remedy = 'unless it is sending a backlog, check its clock, or raise "wait"'
            cause = f"its last was stamped {-offset:,.0f} s behind the others; {remedy}"
        detail = f"has sent nothing in time since {since}: {cause}"
    else:
        detail = f"has sent nothing since {since}"
    effect = "This feeder needs every meter, so learning has stopped" if needs_every_meter else "The others still count"
    name = f"meter {quoted(meter.id)}" if listed else f"the meter at bus {quoted(meter.bus)}"
    return Problem("meter_silent", f"{name} {detail}. {effect}", meter.bus, meter.id)


def _named(joiner: Joiner, meters: Mask) -> str:
    names = [quoted(joiner.meters.channels.meters[index].id) for index in members(meters)]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    one, many = ("meter", "meters") if joiner.meters.channels.listed else ("bus", "buses")
    return f"{one if len(names) == 1 else many} {', '.join(names[:_MOST_NAMED])}{more}"
