"""The estimator as a stream: its state, its schedule of refits, its answers and its checkpoints."""
