"""The parts of `benchmarks.service_speed`."""
