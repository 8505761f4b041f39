"""Tools around the main job: check, compare, screen, steady state, calibrate, simulate."""
