"""Statistics of single signals, on arrays."""
