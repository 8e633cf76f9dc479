"""The published estimate as files for other tools. They are written as text, so none of those tools is needed."""

from dataclasses import dataclass
from typing import Literal

from service.exports import edits, matpower, matrices, opendss, pandapower
from service.exports.model import Model
from service.exports.names import identifier
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply

__all__ = ["AdmittanceFormat", "Export", "ModelFormat", "export_admittance", "export_model"]

AdmittanceFormat = Literal["csv", "npz", "mtx"]
ModelFormat = Literal["pandapower", "matpower", "opendss"]

_TEXT = "text/plain; charset=utf-8"
_ADMITTANCE = {
    "csv": (matrices.as_csv, "text/csv; charset=utf-8"),
    "npz": (matrices.as_npz, "application/octet-stream"),
    "mtx": (matrices.as_matrix_market, _TEXT),
}
_MODELS = {
    "pandapower": (pandapower.write, "application/json", "json"),
    "matpower": (matpower.write, _TEXT, "m"),
    "opendss": (opendss.write, _TEXT, "dss"),
}


@dataclass(frozen=True)
class Export:
    """`filename` holds only ASCII letters, digits, `_`, `-` and `.`, so it is safe in a header."""

    content: bytes
    media_type: str
    filename: str


def export_admittance(format: AdmittanceFormat, feeder_id: str, admittance: Reply) -> Export:
    write, media_type = _ADMITTANCE[format]
    return Export(write(admittance), media_type, f"{identifier(feeder_id)}-admittance.{format}")


def export_model(
    format: ModelFormat, feeder_id: str, definition: FeederDefinition, admittance: Reply, topology: Reply
) -> Export:
    """The network in its present switch state. Refuses one that the format cannot hold.

    For OpenDSS, a feeder that was read from there gives edits to its own model instead.
    """
    write, media_type, suffix = _MODELS[format]
    if format == "opendss" and definition.opendss:
        script = edits.write(feeder_id, definition, definition.opendss, topology)
        return Export(script.encode(), media_type, f"{identifier(feeder_id)}_edits.{suffix}")
    model = Model(feeder_id, definition, admittance, topology)
    return Export(write(model).encode(), media_type, f"{model.name}.{suffix}")
