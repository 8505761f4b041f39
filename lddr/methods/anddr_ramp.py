"""`anddr-ramp`: ANDDR in which each input is a line over the window, or a broken line (Laylabadi 2006)."""

from lddr.arguments import whole_number
from lddr.methods.anddr import Anddr
from lddr.model.plant import Model


class AnddrRamp(Anddr):
    """With two `slopes`, the line bends at the middle row. A line lags on a curve, so the threshold is wider."""

    def __init__(
        self, model: Model, *, horizon: int = 10, slopes: int = 1, threshold: float = 3.5, outlier_run: int = 1
    ) -> None:
        self.slopes = whole_number("slopes", slopes, 1, 2)
        super().__init__(model, horizon=horizon, threshold=threshold, outlier_run=outlier_run)
