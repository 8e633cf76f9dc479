"""Feeders from OpenDSS's master files, read by OpenDSS's own engine in a child process."""

from ybus.networks.opendss.child import TIME_LIMIT, ImportedFeeder, is_master, read_master

__all__ = ["TIME_LIMIT", "ImportedFeeder", "is_master", "read_master"]
