"""The one place that decodes users' text files. Every failure is a `Refusal` that names the file and the cause."""

from ybus.textfiles.decoding import read_text
from ybus.textfiles.documents import read_definition, read_json, read_toml
from ybus.textfiles.tables import read_numbers

__all__ = ["read_definition", "read_json", "read_numbers", "read_text", "read_toml"]
