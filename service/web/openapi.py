"""The OpenAPI document: FastAPI's, with what the routes do by themselves added."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from service.feeder.replies import Admittance, Counters, SampleBatch, SetpointLog, Setpoints, State, Topology
from service.web.schemas import AcknowledgedEvent, EventPage, Feeders, FleetEvents, Note, ProblemDocument

DESCRIPTION = """Learns a feeder's admittance matrix, topology and line changes from streamed phasors.

Currents are injections, so i = Y v. Vectors follow the order of `buses`, then of each bus's `phases`. Time is the
meter's clock, in epoch seconds. Replies are per unit, and never hold NaN or Infinity.

`WS /v1/feeders/{feeder_id}/stream` takes the same bodies as `POST …/samples`; `asyncapi.json` describes it.

A query parameter that a route does not take is named in the reply's header `Ybus-Warning`."""

TAGS = {
    "feeders": "Declare, list, delete, save and restore feeders.",
    "samples": "Send phasors.",
    "results": "Read what has been learnt.",
    "events": "See what happened, and acknowledge it.",
    "setpoints": "Probe the grid, so as to learn faster.",
    "monitoring": "For orchestrators and Prometheus.",
}
BEARER = {"type": "http", "scheme": "bearer", "description": "Needed once the service has tokens."}


def schemas_of(*models: type[BaseModel]) -> dict[str, Any]:
    _, schema = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    return dict(schema["$defs"])


def openapi_document(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(
        title="ybus",
        version=version("ybus"),
        description=DESCRIPTION,
        routes=app.routes,
        tags=[{"name": name, "description": description} for name, description in TAGS.items()],
        separate_input_output_schemas=False,
    )
    components = document["components"]
    # FastAPI has not seen the bodies that routes read by themselves, and it drops the nulls from examples.
    bodies = schemas_of(
        *(SampleBatch, Note, ProblemDocument, SetpointLog),
        *(AcknowledgedEvent, Admittance, Counters, EventPage, Feeders, FleetEvents, Setpoints, State, Topology),
    )
    components["schemas"] = dict(sorted((components["schemas"] | bodies).items()))
    components["securitySchemes"] = {"token": BEARER}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            if path.startswith(("/v1", "/metrics")):
                operation["security"] = [{"token": []}, {}]
    return document
