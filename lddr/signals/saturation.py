"""Watch for points at which `steam_h` and `steam_rho` cannot be trusted."""

import numpy as np

from lddr.arrays import Floats, State
from lddr.errors import listing
from lddr.model.expression import ARRAY_FUNCTIONS, Call, Expression, evaluate
from lddr.model.plant import Model
from lddr.model.steam import is_dense

_NEAR = 3.0  # standard deviations


class Saturation:
    """Water and steam at one point differ by the heat of boiling, so noise must not pick the phase."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.points = list(dict.fromkeys(call.arguments for call in model.steam_calls if len(call.arguments) == 2))
        self.inputs = [model.inputs_of(point) for point in self.points]
        self.counts = np.zeros((len(self.points), 2), dtype=np.int64)  # rows near saturation, and in region 3

    def get_state(self) -> State:
        return {"counts": self.counts}

    def look(self, values: Floats, std: Floats) -> None:
        """Both are (rows, variables)."""
        model = self.model
        for number, (point, (names, definitions)) in enumerate(zip(self.points, self.inputs, strict=True)):
            # The first layer is the point itself. Each of the others has one variable moved by its deviation.
            layers = np.arange(len(names) + 1)[:, None]
            places = enumerate((model.place[name] for name in names), 1)
            moved = {model.names[i]: values[:, i] + (layers == layer) * std[:, i] for layer, i in places}
            known, shape = model.values_from(moved, definitions), (len(layers), len(values))
            p, t, boiling = (self._value(tree, known, shape) for tree in (*point, Call("steam_tsat", point[:1])))
            superheat = t - boiling
            is_near = abs(superheat[0]) <= _NEAR * np.linalg.norm(superheat[1:] - superheat[0], axis=0)
            self.counts[number] += is_near.sum(), is_dense(p[0], t[0]).sum()

    def notes(self) -> list[str]:
        notes = []
        for (names, _), (near, dense) in zip(self.inputs, self.counts.tolist(), strict=True):
            if near:
                notes.append(
                    f"On {near} rows, the steam at {listing(names)} is so near saturation that noise decides whether "
                    "it counts as water or as steam. For saturated steam use steam_hg(p), and for boiling water "
                    "steam_hf(p). For a density, give a temperature beside saturation, such as steam_tsat(p) + 0.1."
                )
            if dense:
                notes.append(
                    f"On {dense} rows, the steam at {listing(names)} is near the critical point. There steam_h and "
                    "steam_rho serve in results and compensations, but a balance with them has no value."
                )
        return notes

    @staticmethod
    def _value(tree: Expression, known: dict[str, Floats], shape: tuple[int, int]) -> Floats:
        with np.errstate(all="ignore"):
            return np.broadcast_to(evaluate(tree, known, {}, ARRAY_FUNCTIONS), shape)
