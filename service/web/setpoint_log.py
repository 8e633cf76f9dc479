"""The log of setpoints as people read it: each round, with what the rounds after it saw the DERs do."""

from collections.abc import Iterator
from typing import Any

import orjson

from estimator.design.ledger import LONGEST_DELAY
from service.feeder.replies import Reply
from service.store.probing_log import Entries

# A setpoint is met if the reading is within the noise and this share of the change that was asked for.
_TRACKING = 0.25
# In entries: a delay is learnt some rounds after the first setpoints that showed it.
_LOOK_AHEAD = 4 * LONGEST_DELAY


def setpoint_log(entries: Entries, after: int | None) -> Reply:
    stored = [orjson.loads(entry) for entry in entries.rounds]
    seen = [(each["reply"]["round"], {der["bus"]: der for der in each["reply"].get("ders", ())}) for each in stored]
    rounds = []
    for index, entry in enumerate(stored):
        reply, later = entry["reply"], seen[index : index + _LOOK_AHEAD]
        setpoints = [each | _outcome(each, reply["round"], later) for each in reply["setpoints"]]
        fetched = [fetch["caller"] | {"at": fetch["at"] / 1000} for fetch in entry["fetched"]]
        rounds.append({"ders": []} | reply | {"at": entry["at"] / 1000, "setpoints": setpoints, "fetched_by": fetched})
    return {"rounds": rounds, "pauses": list(_pauses(entries, after))}


def _outcome(setpoint: Reply, round: int, later: list[tuple[int | None, dict[str, Any]]]) -> Reply:
    """What the DER's meter read once its delay had passed, and whether that is the setpoint."""
    sightings = [(seen_in, ders[setpoint["bus"]]) for seen_in, ders in later if setpoint["bus"] in ders]
    known = next((der for _, der in sightings if der["delay"] is not None), None)
    due = round + 1 + (known["delay"] if known else 0)
    der = next((der for seen_in, der in sightings if seen_in == due and der["measured"]), None)
    if der is None:
        return {"measured": None, "followed": None}
    verdicts = []
    for kind, reading in der["measured"].items():
        change, tolerance = abs(setpoint.get(f"d{kind}") or 0), der["tolerance"].get(kind, 0)
        if (1 - _TRACKING) * change > tolerance:
            miss = reading - (known or der)["offset"].get(kind, 0) - setpoint[kind]
            verdicts.append(abs(miss) <= tolerance + _TRACKING * change)
    # Until its delay is known or it is left out, a DER that has not moved may only be late.
    judged = verdicts and (known or all(verdicts) or any(der["state"] == "left_out" for _, der in sightings))
    return {"measured": der["measured"], "followed": all(verdicts) if judged else None}


def _pauses(entries: Entries, after: int | None) -> Iterator[Reply]:
    for entry in map(orjson.loads, entries.pauses):
        round, caller = entry["round"], entry["caller"]
        # One that was made during the round `after` may be news to a reader who has seen that round.
        if after is None or (round is not None and round >= after):
            action = "pause" if entry["paused"] else "resume"
            yield {"action": action, "round": round, "at": entry["at"] / 1000, **caller}
