"""Everything the service keeps, in Redis. Each change is one Lua script, and so one atomic step."""
