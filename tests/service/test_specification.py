import json
from pathlib import Path

import jsonschema
import pytest

from service.specification import documents

COMMITTED = Path(__file__).parents[2] / "openapi"


def references(node):
    if isinstance(node, dict):
        yield from [node["$ref"]] if "$ref" in node else ()
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from references(child)


def test_the_committed_specification_is_current():
    assert {path.name: path.read_text() for path in COMMITTED.glob("*.json")} == documents(), "run `make openapi`"


@pytest.mark.parametrize("name", ["openapi.json", "asyncapi.json"])
def test_every_reference_resolves_and_every_example_fits_its_schema(name):
    document = json.loads((COMMITTED / name).read_text())
    for reference in references(document):
        target = document
        for step in reference.split("/")[1:]:
            assert step in target, reference
            target = target[step]
    components = document["components"]
    examples = [
        (schema, example) for schema in components["schemas"].values() for example in schema.get("examples", [])
    ]
    assert examples
    for schema, example in examples:
        jsonschema.validate(example, schema | {"components": components})


def test_every_json_reply_has_an_example():
    document = json.loads((COMMITTED / "openapi.json").read_text())
    replies = [operation["responses"] for path in document["paths"].values() for operation in path.values()]
    names = {reference.rpartition("/")[2] for reference in references(replies)}
    assert [name for name in names if not document["components"]["schemas"][name].get("examples")] == []
