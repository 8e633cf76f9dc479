"""One feeder, from its definition and samples to its replies. No Redis, no FastAPI and no clock.

body → `samples` → `entries` (the log) → `joining` → `pipeline` → the estimator → `reporting` → `replies`
"""
