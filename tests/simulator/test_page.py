import re
from pathlib import Path

from service.feeder.definition import validate_definition

PAGE = (Path(__file__).parents[2] / "docs/simulator.md").read_text(encoding="utf-8")


def test_the_pages_examples_run_and_declare_what_they_measure():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example, names)
    channels = validate_definition(names["definition"]).network().channels
    assert (names["faulty"].v.shape[1], names["faulty"].i.shape[1]) == (channels.voltage_count, channels.current_count)
