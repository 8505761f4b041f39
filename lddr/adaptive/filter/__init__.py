"""The constrained Kalman filter, in small blocks that each learn how their variables move."""
