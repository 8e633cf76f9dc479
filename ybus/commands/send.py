"""`ybus send`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from ybus.recordings.options import Accept, Dates, Encoding, Files, Map, ReadOptions, Scale, TimeBase, Timezone, Units
from ybus.refusal import Refusal
from ybus.remote import LOCAL_URL, Url, service_at


def command(
    files: Files,
    feeder: Annotated[str, typer.Option(metavar="ID", help="A feeder that is already declared to the service.")],
    url: Url = LOCAL_URL,
    renames: Map = None,
    units: Units = None,
    dates: Dates = None,
    timezone: Timezone = None,
    encoding: Encoding = None,
    scales: Scale = None,
    time_base: TimeBase = None,
    accept: Accept = None,
) -> None:
    """Replay recordings into a service, as fast as it takes them. Sending them again is safe.

    It waits up to five minutes for a service that is away. If a sample is refused, the exit status is 2.
    """
    from ybus.recordings.recording import Recording
    from ybus.recordings.sending import fetch_definition, send
    from ybus.textfiles.decoding import printable

    if feeder.lower().endswith(".json") and Path(feeder).is_file():
        raise Refusal(
            "--feeder takes the id of a declared feeder here, not a file; declare it first, "
            f"as with `ybus declare {shlex.quote(feeder)} --feeder north`, and then give --feeder north"
        )
    options = ReadOptions.parse(renames, units, dates, timezone, encoding, scales, time_base, accept)
    with service_at(url) as client:
        definition = fetch_definition(client, feeder)
        with Recording(files, options, definition) as recording:
            try:
                delivery = send(recording, definition, client, feeder)
            finally:
                for note in recording.notes.lines():
                    print(f"note: {note}", file=sys.stderr)
    outcome = printable(
        "; ".join([f"the service accepted {delivery.accepted:,} of {delivery.sent:,} samples", *delivery.losses])
    )
    if delivery.accepted < delivery.sent:
        raise Refusal(outcome)
    print(outcome)
