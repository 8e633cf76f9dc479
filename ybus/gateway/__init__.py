"""Forwards live C37.118 streams to a service: sources → buffer → channel mapping → uplink."""
