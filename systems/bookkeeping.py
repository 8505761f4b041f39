"""Turn a zoo plant's table of rates into the records that plants really keep: counters, amounts, samples, tickets."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lddr.arrays import Floats, Ints

# No plant draws these by itself. Each but the last takes a sensor of its own, while there is one left.
TRAITS = dict.fromkeys(
    (
        "counters",  # a flow is counted, and read every few rows
        "new unit",  # another counter goes to thousandths part-way
        "amounts",
        "composites",
        "tickets",  # a flow is booked in lots, which are in `ZooPlant.tickets`
        "censored",  # a sensor's lowest tenth reads as "<limit"
        "second table",  # a sensor is in `ZooPlant.lab`, out of order
        "known",  # a sensor reads nonsense for a while, which the model file says
        "wrong stamp",  # the last row's time is far too late
    ),
    0.0,
)
OF_MEANS = ("counters", "new unit", "amounts", "composites", "tickets")


class Bookkeeping:
    """`text` is the model file, a line a variable. `flows` are what the flow meters saw, before any logger."""

    def __init__(self, text: str, readings: pd.DataFrame, flows: pd.DataFrame) -> None:
        self.text, self.readings, self.flows = text, readings.copy(), flows
        self.tickets: pd.DataFrame | None = None
        self.lab: pd.DataFrame | None = None
        self.times = readings.index.to_numpy()
        self.lengths = np.r_[self.times[1] - self.times[0], np.diff(self.times)]

    def keep(self, has: Mapping[str, bool], rngs: Mapping[str, np.random.Generator]) -> dict[str, bool]:
        """Gives which traits show."""
        ways = (
            self._count,
            self._change_unit,
            self._sum,
            self._compose,
            self._book,
            self._censor,
            self._part,
            self._lose,
        )
        free, shows = list(self.readings), dict.fromkeys(TRAITS, True)
        for trait, way in zip(TRAITS, ways, strict=False):
            fitting = [name for name in free if name in self.flows or trait not in OF_MEANS]
            shows[trait] = bool(fitting)
            if has[trait] and fitting:
                free.remove(name := str(rngs[trait].choice(fitting)))
                way(name, rngs[trait])
        if has["wrong stamp"]:
            self.readings.index = pd.Index(np.r_[self.times[:-1], 50 * self.times[-1]], name="time")
        return shows

    def _running_sum(self, name: str) -> Floats:
        return np.cumsum(self.flows[name].to_numpy() * self.lengths)

    def _every_few_rows(self, rng: np.random.Generator) -> Ints:
        return np.unique(np.r_[0 : len(self.times) : rng.integers(2, 9), len(self.times) - 1])

    def _set_sampling(self, name: str, sampling: str) -> None:
        self.text = re.sub(rf'(?m)^({name} = .*sampling = )"mean"', rf'\1"{sampling}"', self.text)

    def _count(self, name: str, rng: np.random.Generator) -> None:
        total, rows = self._running_sum(name), self._every_few_rows(rng)
        self.readings[name] = pd.Series(total[rows] + rng.uniform(5, 50) * abs(total[-1]), self.times[rows])
        self._set_sampling(name, "total")
        self.text = re.sub(rf'(?m)^({name} = {{ unit = "\w+)/\w+', r"\1", self.text)

    def _change_unit(self, name: str, rng: np.random.Generator) -> None:
        self._count(name, rng)
        self.readings[name] *= np.where(self.times > rng.uniform(0.3, 0.7) * self.times[-1], 1000, 1)

    def _sum(self, name: str, _: np.random.Generator) -> None:
        self.readings[name] *= self.lengths
        self._set_sampling(name, "amount")

    def _compose(self, name: str, rng: np.random.Generator) -> None:
        total, rows = self._running_sum(name), self._every_few_rows(rng)
        self.readings[name] = pd.Series(np.diff(total[rows]) / np.diff(self.times[rows]), self.times[rows[1:]])
        self._set_sampling(name, "composite")

    def _book(self, name: str, rng: np.random.Generator) -> None:
        total, rows = self._running_sum(name), self._every_few_rows(rng)
        lots = {"start": self.times[rows[:-1]], "end": self.times[rows[1:]], "amount": np.diff(total[rows])}
        self.tickets = pd.DataFrame(lots).sample(frac=1, random_state=rng)
        (line,) = re.findall(rf"(?m)^{name} = .*\n", self.text)
        keys = [re.sub(r'.*(unit = "\w+)/.*\n', r'\1"', line), f"timing = {np.diff(self.times[rows]).max() / 2:g}"]
        keys += [f"accuracy = {share}" for share in re.findall(r'"[\d.]+%"', line)]
        self.text = self.text.replace(line, "") + f"\n[tickets]\n{name} = {{ {', '.join(keys)} }}\n"
        del self.readings[name]

    def _censor(self, name: str, _: np.random.Generator) -> None:
        column = self.readings[name]
        limit = float(f"{column[column > 0].quantile(0.1):.4g}")
        self.readings[name] = column.astype(object).mask(column < limit, f"<{limit:g}")

    def _part(self, name: str, rng: np.random.Generator) -> None:
        self.lab = self.readings.pop(name).to_frame().sample(frac=1, random_state=rng)

    def _lose(self, name: str, rng: np.random.Generator) -> None:
        start, until = (self.times[int(rng.uniform(low, low + 0.1) * len(self.times))] for low in (0.3, 0.5))
        self.readings[name] *= np.where((start < self.times) & (self.times < until), 0.3, 1)
        self.text += f'\n[[known]]\nwhat = "out"\nwhere = "{name}"\nfrom = {start:.12g}\nuntil = {until:.12g}\n'
