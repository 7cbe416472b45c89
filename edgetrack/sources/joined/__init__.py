"""A recording in pieces (`--join`): their names, their place in time, and reading them as one."""
