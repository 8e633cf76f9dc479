"""One module for each subcommand, named after it, with a function `command`.

All are imported for `--help`, so each defers its heavy imports until it runs.
"""
