"""One file a command. Each imports its work inside `run`, which keeps `lddr --help` quick."""
