"""Turn cells into the readings that engines take: counters, amounts and tickets all become mean rates."""

import numpy as np

from lddr.api.tickets import require_tickets
from lddr.arrays import Floats
from lddr.diagnosis.quantities import accumulated, unit_of
from lddr.methods.counters import Counters
from lddr.model.plant import SECONDS, Model, Variable
from lddr.signals.ticket_flows import ticket_flows


def amount_factor(variable: Variable, model: Model) -> float:
    """What a unit of its rate adds up to in one `time_unit`: 1/24 for m3/d in a model that counts in hours."""
    scale = accumulated(unit_of(variable, model))
    return scale.factor * SECONDS[model.time_unit] if scale else 1.0


class Conversion:
    def __init__(self, model: Model) -> None:
        require_tickets(model)
        self.model, self.counters = model, Counters(model)
        self.amounts = [index for index, variable in enumerate(model.variables) if variable.sampling == "amount"]
        self.factors = np.array([amount_factor(model.variables[index], model) for index in self.amounts])

    def to_rates(self, times: Floats, cells: Floats, before: float) -> Floats:
        """`cells` (rows, variables) are used up. `before` is when the first row's interval begins, or NaN."""
        if self.amounts:
            cells[:, self.amounts] /= np.outer(np.diff(times, prepend=before), self.factors)
        if self.model.books:
            flows = ticket_flows(self.model, times, before)
            for index in (index for index, variable in enumerate(self.model.variables) if variable.tickets):
                cells[:, index] = flows[self.model.names[index]]
        return self.counters.to_rates(times, cells)
