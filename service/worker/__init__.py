"""The process that estimates.

The `coordinator` works out which feeders are this worker's, and gives each a `runner` thread. A runner takes the
lease and drives a `tenure`, which turns log entries into checkpoints, results and events as `checkpoints`, the
`publisher` and `pacing` decide.
`rounds` hands the newest round of each feeder to the `solver` process.
"""
