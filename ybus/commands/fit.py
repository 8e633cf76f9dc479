"""`ybus fit`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from ybus.recordings.options import Accept, Dates, Encoding, Files, Map, ReadOptions, Scale, TimeBase, Timezone, Units
from ybus.refusal import Refusal


def command(
    files: Files,
    feeder: Annotated[
        Path | None, typer.Option(metavar="DEFINITION.json", help="Without it, one is worked out from the files.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the admittance and topology as one object.")] = False,
    save_feeder: Annotated[
        Path | None, typer.Option(metavar="NEW.json", help="Write the definition that was used, to edit or declare.")
    ] = None,
    renames: Map = None,
    units: Units = None,
    dates: Dates = None,
    timezone: Timezone = None,
    encoding: Encoding = None,
    scales: Scale = None,
    time_base: TimeBase = None,
    accept: Accept = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write the findings, diagram and tables as one file.")
    ] = None,
) -> None:
    """Estimate lines, impedances and their uncertainty from recordings, with no server."""
    from threadpoolctl import threadpool_limits

    from ybus.recordings.fitting import fit
    from ybus.recordings.inference import infer_definition
    from ybus.recordings.recording import Recording
    from ybus.textfiles import read_definition
    from ybus.warning import warn_of

    options = ReadOptions.parse(renames, units, dates, timezone, encoding, scales, time_base, accept)
    definition = read_definition(feeder) if feeder else None
    doubts = [warning["detail"] for warning in warn_of(definition)] if definition else []
    assumptions: list[str] = []
    with Recording(files, options, definition) as recording:
        try:
            if definition is None:
                definition, assumptions = infer_definition(recording)
                print(*(f"assumed: {assumption}" for assumption in assumptions), sep="\n", file=sys.stderr)
            if save_feeder:
                _save(save_feeder, definition.model_dump_json(indent=2, exclude_unset=True))
            # As in the service's workers: at these sizes more threads only cost time, and change the rounding.
            with threadpool_limits(1):
                result = fit(recording, definition)
        finally:
            for note in recording.notes.lines():
                print(f"note: {note}", file=sys.stderr)
    print(json.dumps(result.document) if as_json else result.text())
    if report:
        from ybus.output import write_whole
        from ybus.report import Subject, render

        document, title = result.document, definition.name or (feeder or files[0]).resolve().stem
        replies = (document, document["meters"], document["events"], document["counters"])
        sources = [f"Recording {path.name}" for path in recording.paths] + [
            f"Definition {path.name}" for path in [feeder] if path
        ]
        notes = [*(f"assumed: {assumption}" for assumption in assumptions), *doubts, *recording.notes.lines()]
        write_whole(report, render(Subject(title, definition, *replies, sources, notes, result.start)))


def _save(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
    except OSError as error:
        raise Refusal(f"cannot write {path}: {error.strerror}") from None
