"""Turn the readings of counters (`sampling = "total"`) into mean rates, whose integral is the counter's rise.

A counter that falls has either started again or lost its signal, and only a later reading tells which. Until then
its readings are missing. The next rate is the mean over that gap, from whichever total it has carried on.

A counter that leaps to a usual multiple of where it was due, and then rises by that multiple, has changed its unit.
Its rates stay in the first one.
"""

import math
from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats, State
from lddr.compiled import inlined_kernel, lean_kernel
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import number
from lddr.methods.engine import copy_state
from lddr.model.plant import Model
from lddr.records import Table, new_table

_BEYOND_REACH = 10.0  # times the fastest rate so far: neither noise nor a reversed flow lowers a total so fast
_FADING = 0.999  # of that rate at each rise, so that one wild reading is forgotten
_SURE_STEPS = 20  # from which they are the counter's resolution
_ORDINARY = 3.0  # times the fastest rate so far, which a flow may reach from one reading to the next
_SAME_DIGITS = 1e-3  # of the total. A new meter's total lies so near a power of ten times the old one once in 1,000
# Powers of ten; kWh to MJ and to GJ; US and imperial gallons, cubic feet and barrels against litres and m3; pounds.
_LARGER = np.array(
    [
        10,
        100,
        1e3,
        1e4,
        1e6,
        3.6,
        277.778,
        3.78541,
        264.172,
        4.54609,
        219.969,
        28.3168,
        35.3147,
        158.987,
        6.28981,
        2.20462,
    ]
)
_UNIT_FACTORS = np.r_[_LARGER, 1 / _LARGER]


class Counter:
    time: float  # of the total that the next rate starts from
    total: float
    latest_time: float  # of any reading
    fastest: float
    is_idle: bool  # its last rate was 0
    is_resettable: bool  # it has counted up again from a fall before
    has_fallen: bool  # and has given no rate since
    former_time: float  # of the total before its last fall
    former_total: float
    # Rounding makes the rise change from row to row by one step, or not at all.
    rise: float
    step: float
    steps: int  # changes of that size in a row
    rates: int  # since the first of those
    squares: float  # Σ (change of the rate)²
    backward: float  # the fastest rate at which it has run back
    since: float  # when its last rate began
    rate_time: float  # when that ended
    moved_time: float  # of its last rate that was not 0,
    moved_rate: float  # and that rate's size
    unit: float  # its readings over what they would be in its first unit
    # A reading that may be in a new unit, which the next rise will show:
    leap: float  # the factor; 0 if there is none
    leap_time: float
    leap_reading: float


class UnitChange(NamedTuple):
    variable: int
    start: float
    detected: float
    unit: float  # as `Counter.unit`, from then on


class Counters:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.columns = np.flatnonzero([variable.sampling == "total" for variable in model.variables])
        self.counters = new_table(Counter, len(self.columns), time=np.nan, total=np.nan, former_total=np.nan, unit=1.0)
        self.counters["rate_time"] = np.nan
        self.unit_changes: list[UnitChange] = []
        self.counted_from: dict[int, Floats] = {}  # of the last block: (end, start) of each rate that follows no other

    def get_state(self) -> State:
        return {
            "counters": np.asarray(self.counters),
            "units": np.reshape(self.unit_changes, (-1, len(UnitChange._fields))),
        }

    def set_state(self, state: State) -> None:
        if "last" in state:  # an earlier release kept only each counter's latest time and total
            last = np.empty((len(self.columns), 2))
            copy_state(state, {"last": last})
            self.counters["time"], self.counters["total"] = last.T
        elif "counters" in state:  # a later one had only some of the fields
            stored, own = state["counters"], np.asarray(self.counters)
            fields = [name for name in own.dtype.names or () if name in (stored.dtype.names or ())] or ["time"]
            copy_state({name: stored[name] for name in stored.dtype.names or ()}, {name: own[name] for name in fields})
            self.unit_changes = [
                UnitChange(int(at), *rest) for at, *rest in np.asarray(state.get("units", [])).tolist()
            ]

    def start_again(self, variable: int) -> None:
        """Its next reading does not follow from its last: the meter was out, or was replaced."""
        for name in ("total", "former_total"):
            self.counters[name][self.columns == variable] = np.nan
        self.counters["leap"][self.columns == variable] = 0

    def to_rates(self, times: Floats, readings: Floats) -> Floats:
        if not len(self.columns):
            return readings
        rates, totals = readings.copy(), np.ascontiguousarray(readings[:, self.columns])
        starts, leaps, units = events = np.full((3, *totals.shape), np.nan)
        self.counted_from = {}
        if _to_rates(self.counters, np.array(times, dtype=float), totals, events):
            for index in np.flatnonzero(~np.isnan(starts).all(axis=0)).tolist():
                self.counted_from[int(self.columns[index])] = np.c_[times, starts[:, index]][
                    ~np.isnan(starts[:, index])
                ]
            for row, index in np.argwhere(~np.isnan(units)).tolist():
                found = float(leaps[row, index]), float(times[row]), float(units[row, index])
                self.unit_changes.append(UnitChange(int(self.columns[index]), *found))
        rates[:, self.columns] = totals
        return rates

    def faults(self) -> list[Fault]:
        """One for each time in another unit. The rates are corrected already."""
        faults = []
        for at, (variable, start, detected, unit) in enumerate(self.unit_changes):
            end = next((later.start for later in self.unit_changes[at + 1 :] if later.variable == variable), None)
            if unit != 1:
                faults.append(
                    Fault("bias", self.model.names[variable], start, detected, end, gain=unit - 1, chances=(1.0,))
                )
        return faults

    def notes(self) -> list[str]:
        """A method that trusts a coarse counter's sigma takes its ticks for outliers, and so loses part of its rise."""
        notes, own = [], self.counters
        for index in np.flatnonzero(own["steps"] >= _SURE_STEPS).tolist():
            variable = self.model.variables[self.columns[index]]
            scatter = math.sqrt(own["squares"][index] / own["rates"][index] / 3)  # each rounding error enters twice
            sigma = variable.sigma or (variable.relative_sigma or math.inf) * own["fastest"][index]
            if scatter > 3 * sigma:
                notes.append(
                    f"The counter {variable.name} counts in steps of {number(own['step'][index])}, so its rates "
                    "scatter far more than its sigma says, and the estimates cannot be trusted. Remove that sigma."
                )
        return notes


@lean_kernel
def _to_rates(counters: Table[Counter], times: Floats, totals: Floats, events: Floats) -> bool:
    """`events` (3, rows, counters) gets the start of a rate that follows no other, and the start and the factor of a
    new unit. Returns whether it got any.
    """
    has_events = False
    for row in range(len(times)):
        for index in range(len(counters)):
            if not math.isnan(totals[row, index]):
                own, unit = counters[index], counters[index].unit
                is_held = _is_held_for_leap(own, times[row], totals[row, index])
                totals[row, index] = math.nan if is_held else _rate(own, times[row], totals[row, index] / own.unit)
                own.latest_time = times[row]
                if own.unit != unit:
                    events[1, row, index], events[2, row, index], has_events = own.leap_time, own.unit, True
                if not math.isnan(totals[row, index]):
                    if own.since != own.rate_time:
                        events[0, row, index], has_events = own.since, True
                    own.rate_time = times[row]
    return has_events


@inlined_kernel
def _is_held_for_leap(own: Counter, time: float, reading: float) -> bool:
    """Whether this reading must wait for a rise that shows its unit. Such a rise sets the new one."""
    if own.leap:
        # The same digits with the point moved right are no accident, even while the flow has stopped.
        is_plain = own.leap >= 10 and math.log10(own.leap) % 1 == 0
        is_plain &= abs(reading / own.unit / own.leap - own.total) < _SAME_DIGITS * own.total
        if reading == own.leap_reading and not is_plain:
            return True
        leap, own.leap = own.leap, 0.0
        pace = abs(reading - own.leap_reading) / own.unit / (time - own.leap_time) / (own.moved_rate or math.inf)
        is_back = abs(reading / own.unit - own.total) <= _ORDINARY * own.fastest * (time - own.time)
        is_near = abs(reading / own.unit / leap - own.total) <= _BEYOND_REACH * own.fastest * (time - own.time)
        if not is_back and (is_plain or (is_near and pace > 0 and abs(math.log(pace / leap)) < abs(math.log(pace)))):
            own.unit = 1.0 if abs(own.unit * leap - 1) < 1e-9 else own.unit * leap
            own.former_total = math.nan
        elif not is_back:  # it was reset or replaced, and counts on from there
            own.former_time, own.former_total = own.time, own.total
            own.time, own.total, own.has_fallen = own.leap_time, own.leap_reading / own.unit, True
        return False
    total, reach = reading / own.unit, _ORDINARY * own.fastest * (time - own.time)
    is_leap = abs(total - own.total) > _BEYOND_REACH * own.fastest * (time - own.moved_time) > 0
    if own.is_idle and not own.fastest and total >= 2 * own.total:  # it has never moved, so its digits must tell
        is_leap, reach = True, _SAME_DIGITS * own.total
    if is_leap and total > 0 and own.total > 0 and not own.has_fallen:
        due = own.total + own.moved_rate * (time - own.time) * (not own.is_idle)
        for factor in _UNIT_FACTORS:
            if abs(total / factor - due) < reach:
                own.leap, reach = factor, abs(total / factor - due)
        own.leap_time, own.leap_reading = time, reading
    return own.leap != 0


@inlined_kernel
def _rate(own: Counter, time: float, total: float) -> float:
    """NaN while there is none."""
    rise, reach = total - own.total, _BEYOND_REACH * own.fastest * (time - own.time)
    is_back = _miss(own, total - own.former_total, time - own.former_time) < _miss(own, rise, time - own.latest_time)
    is_between_batches = own.is_idle and own.is_resettable
    # A net counter passes through zero, which no reset does, and goes on falling as fast as it began to.
    back, fall = (
        -rise / (time - own.time),
        (own.former_total - own.total) / (own.time - own.former_time) if own.has_fallen else math.inf,
    )
    is_reversed = -rise <= reach and (total < 0 or back <= _ORDINARY * own.backward)
    if own.has_fallen and (is_back or (rise < 0 and total != 0 and fall <= _ORDINARY * back)):
        own.time, own.total, own.former_total = own.former_time, own.former_total, math.nan
        own.has_fallen = False
    elif own.has_fallen and (rise < 0 or (rise == 0 and not is_between_batches)):
        own.total = total
        return math.nan
    elif is_back and rise > reach:  # after its low readings have been taken for a new start
        own.time, own.total, own.former_total = time, total, math.nan
        return math.nan
    elif (own.total > 0 and total < 0.5 * own.total and not is_reversed) or -rise > reach > 0:
        own.former_time, own.former_total = own.time, own.total
        own.time, own.total, own.has_fallen = time, total, True
        return math.nan
    rate = (total - own.total) / (time - own.time)
    _note_rounding(own, total - own.total, time - own.time)
    own.is_resettable |= own.has_fallen
    own.since, own.backward = own.time, max(own.backward, -rate) if rate < 0 else own.backward
    own.time, own.total, own.is_idle, own.has_fallen = time, total, rate == 0, False
    if abs(rate) > 0:
        own.fastest = max(_FADING * own.fastest, abs(rate))
        own.moved_time, own.moved_rate = time, abs(rate)
    return rate


@inlined_kernel
def _note_rounding(own: Counter, rise: float, duration: float) -> None:
    change, own.rise = abs(rise - own.rise), rise
    is_change = change > 1e-9 * abs(own.total)
    if is_change and own.steps < _SURE_STEPS and abs(change - own.step) > 0.01 * change:
        own.step, own.steps, own.rates, own.squares = change, 0, 0, 0.0
    own.steps, own.rates, own.squares = own.steps + is_change, own.rates + 1, own.squares + (change / duration) ** 2


@inlined_kernel
def _miss(own: Counter, rise: float, duration: float) -> float:
    """By how much a rise lies outside what the rates so far could give."""
    return math.nan if math.isnan(rise) else max(-rise, rise - own.fastest * duration, 0.0)
