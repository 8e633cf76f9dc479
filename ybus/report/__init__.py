"""The engineer's report: one HTML file with no script, which needs no network."""

from ybus.report.page import render
from ybus.report.subject import Subject

__all__ = ["Subject", "render"]
