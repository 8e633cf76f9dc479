import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ybus.refusal import Refusal


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the tables and figures.")],
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Seeds for the tables. Curves use three.")] = 20,
    jobs: Annotated[int | None, typer.Option(min=1, max=60, help="Processes.", show_default="one a core")] = None,
) -> None:
    """Rerun the paper's experiments, and write their tables (CSV and Markdown) and figures."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from estimator.design.installation import missing_solver
    from ybus.study.experiments import Study
    from ybus.study.figures import write_figures
    from ybus.study.tables import tables

    if cause := missing_solver():
        raise Refusal(f"the study's DoE cannot be run: {cause}")
    _prepare(out)
    study = Study(seeds)
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as progress:
        task = progress.add_task("Runs", total=len(study.runs()))
        study.carry_out(jobs, done=lambda: progress.advance(task))
    results = tables(study)
    print(results[0].markdown())
    try:
        for table in results:
            table.write(out)
        write_figures(study, out)
    except OSError as error:
        raise Refusal(f"cannot write {error.filename or out}: {error.strerror}") from None
    print(f"The tables and figures are in {out}.", file=sys.stderr)


def _prepare(out: Path) -> None:
    """Finds out now, and not after minutes of work, whether the results can be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Refusal(f"--out: cannot make the directory {out}: {error.strerror}") from None
    if not os.access(out, os.W_OK | os.X_OK):
        raise Refusal(f"--out: the directory {out} is not writable")
