"""`lddr papers`: the published cases, run again."""
