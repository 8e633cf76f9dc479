"""Which lines belong in the model, among those declared or, in a blind feeder, among all pairs of buses."""
