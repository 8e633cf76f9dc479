"""What a fit proves: whether it explains the samples, which lines are closed, which records and meters are wrong."""
