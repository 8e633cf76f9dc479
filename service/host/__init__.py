"""The processes of `ybus serve`: a supervisor, and under it web servers, workers and, if need be, Redis."""
