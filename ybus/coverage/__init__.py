"""What a set of meters will tell of a utility's model, before any sample exists."""

from ybus.coverage.answer import coverage, coverage_text

__all__ = ["coverage", "coverage_text"]
