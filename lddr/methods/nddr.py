"""`nddr`: least squares over a moving window, with one level for each input (Liebman, Edgar and Lasdon 1992)."""

from lddr.methods.moving_horizon import MovingHorizon
from lddr.model.plant import Model


class Nddr(MovingHorizon):
    def __init__(self, model: Model, *, horizon: int = 10) -> None:
        super().__init__(model, horizon)
