"""From an alarm to a named fault, in plain NumPy. `watch` is the way in."""
