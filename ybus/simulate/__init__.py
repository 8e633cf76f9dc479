"""A simulated grid in a closed loop with the service."""
