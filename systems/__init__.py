"""The built-in plants: their model files and simulators."""
