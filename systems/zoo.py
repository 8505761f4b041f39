"""A zoo of unlike linear plants, each with a record and its truth, so that no method is fitted to one simulator."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lddr.arrays import Bools, Floats, Ints
from lddr.errors import OptionError, nearest
from lddr.model.loading import parse_model
from lddr.model.plant import Model
from lddr.systems import bookkeeping, random_network
from lddr.systems.injection import (
    KINDS,
    MISTAKES,
    Injected,
    Mistake,
    read_late,
    spoil_sensors,
    standing_error,
    with_mistake,
)
from lddr.systems.random_network import OUTSIDE, SUBSTEPS, Network

# Each trait, with the share of plants that draw it.
TRAITS = {
    "tanks": 0.85,
    "gravity": 0.5,  # tanks may drain by the root of their level,
    "level control": 0.5,  # through a controller,
    "on-off pumps": 0.3,  # or between two level switches; with none of the three, pumps run as they please
    "recycle": 0.25,
    "steps": 0.4,
    "stops": 0.4,  # some flows start and stop, at any moment between rows
    "unmetered": 0.3,
    "mixed units": 0.2,
    "means": 0.5,  # flows are read as means over the interval, not at the stamp
    "uneven rows": 0.15,
    "sigma given": 0.5,
    "bounds": 0.5,  # min = 0 on the flows
    "cut-off": 0.6,  # a flow that has stopped reads exactly 0
    "colour": 0.35,
    "rounding": 0.3,
    "deadband": 0.2,
    "slow sensor": 0.15,  # one is read every few rows, and is blank or repeated in between
    "spikes": 0.3,
    "bursts": 0.25,  # of 2 to 60 bad rows
    "blanks": 0.2,
    "outages": 0.3,  # of one sensor, and perhaps of all
    **bookkeeping.TRAITS,
}
_ACCURACY_CLASSES = (0.005, 0.01, 0.02, 0.05)
_CLOCKS = (("s", 1.0), ("s", 10.0), ("min", 1.0), ("min", 5.0), ("h", 0.25), ("h", 1.0))
_FASTEST = 0.15  # a flow's move from row to row, as a share of it


@dataclass(frozen=True, repr=False, eq=False)
class ZooPlant:
    """The tables are indexed by time. `readings` has the sensors, and the others have every variable."""

    seed: int
    traits: tuple[str, ...]
    movement: float  # a driven flow's rms change from row to row, over a typical meter's sigma
    model: Model
    readings: pd.DataFrame
    truth: pd.DataFrame  # sampled as the readings are
    volumes: pd.DataFrame  # by flow: what passed in the interval that ends at each row
    losses: pd.DataFrame  # by balance: the same, of leaks
    gross: pd.DataFrame  # by sensor: whether the reading is a spike or in a burst
    meters: pd.DataFrame  # by sensor: its true gain, offset and noise
    faults: tuple[Injected, ...]
    mistakes: tuple[Mistake, ...]
    tickets: pd.DataFrame | None = None
    lab: pd.DataFrame | None = None  # a second table of readings

    def __repr__(self) -> str:
        size = f"{len(self.model.balances)} balances, {self.readings.shape[1]} sensors"
        return f"<Zoo plant {self.seed}: {size}, movement {self.movement:.2g}; {', '.join(self.traits)}>"


def zoo_plant(
    seed: int,
    rows: int = 1000,
    *,
    standing_errors: Literal["stated", "unstated"] | None = None,
    fault: str | None = None,
    mistake: str | None = None,
    traits: Mapping[str, bool] | None = None,
    movement: float | None = None,
    nodes: int | None = None,
) -> ZooPlant:
    """The plant of this seed. Whatever is given takes the place of its own draw, and changes as little else as it can.

    `fault` is one of `injection.KINDS`. It starts near the middle, lasts, and is several sigmas or percent large.
    `mistake` is one of `injection.MISTAKES`. Only a plant whose flows move can show every kind.
    """
    for name, known in (*((name, TRAITS) for name in traits or ()), (fault, KINDS), (mistake, MISTAKES)):
        check_name(name, known)
    # One stream of random numbers for each purpose, so that a trait can be switched off with the rest unchanged.
    purposes = ("plant", "network", "drives", "noise", "standing", "fault", "mistake", *TRAITS)
    rngs = dict(zip(purposes, np.random.default_rng(seed).spawn(len(purposes)), strict=True))
    has = {name: bool(rngs[name].random() < share) for name, share in TRAITS.items()} | dict(traits or {})
    has["means"] |= any(has[name] for name in bookkeeping.OF_MEANS)
    drawn_nodes, drawn_movement = round(_log_uniform(rngs["plant"], 1, 12)), _log_uniform(rngs["plant"], 0.01, 100)
    movement = drawn_movement if movement is None else movement
    network = random_network.draw_network(nodes or drawn_nodes, has, rngs["network"])
    noise_share = min(_log_uniform(rngs["plant"], 0.002, 0.03), _FASTEST / movement)
    site = _Site(network, noise_share, has, rngs)

    stamps = _stamps(rows, has["uneven rows"], rngs["uneven rows"])
    times = (stamps[1:] - stamps[1]) * site.interval / SUBSTEPS
    faults = (site.draw_fault(fault, times, rngs["fault"]),) if fault else ()
    drives = random_network.draw_drives(
        network, -(-stamps[-1] // SUBSTEPS), movement * noise_share, has, rngs["drives"]
    )
    truth, volumes, losses = site.run(drives, stamps, faults)

    gain, offset = standing_error(site.accuracy * bool(standing_errors), rngs["standing"])
    text = site.model_text(seed, standing_errors == "stated")
    mistakes = (site.draw_mistake(mistake, rngs["mistake"]),) if mistake else ()
    for one in mistakes:
        text = with_mistake(text, parse_model(text), one)
    model = parse_model(text, f"zoo plant {seed}")

    gross = _gross_errors(truth.shape, has, rngs)
    readings = truth * (1 + gain) + offset + site.sigma * _noise(truth.shape, has["colour"], rngs)
    spoil_sensors(times, readings, [one for one in faults if one.kind != "stuck"], model)
    if has["cut-off"]:
        readings[truth == 0] = 0
    metered = readings.copy()
    readings += site.sigma * gross
    _log(readings, site.sigma, model.measured, has, rngs)
    spoil_sensors(times, readings, [one for one in faults if one.kind == "stuck"], model)
    read_late(times, readings, mistakes, model)
    _lose(readings, has, rngs)

    index, names = pd.Index(times, name="time"), pd.Index(model.names)
    read = pd.DataFrame(readings, index, names).loc[:, model.measured]
    books = bookkeeping.Bookkeeping(text, read, pd.DataFrame(metered, index, names).iloc[:, : len(network.law)])
    site.shows |= books.keep(has, rngs)
    return ZooPlant(
        seed,
        tuple(name for name in TRAITS if has[name] and site.shows.get(name, True)),
        movement,
        model if books.text == text else parse_model(books.text, model.source),
        books.readings,
        pd.DataFrame(truth, index, names),
        pd.DataFrame(volumes, index, names[: len(network.law)]),
        pd.DataFrame(losses, index, site.balances),
        pd.DataFrame(gross != 0, index, names).loc[:, model.measured],
        pd.DataFrame({"gain": gain, "offset": offset, "noise": site.sigma}, names)[model.measured],
        faults,
        mistakes,
        books.tickets,
        books.lab,
    )


class _Site:
    """A network with sizes, units, names and meters. Its variables are the flows, then the tanks' levels."""

    def __init__(
        self, network: Network, noise_share: float, has: Mapping[str, bool], rngs: Mapping[str, np.random.Generator]
    ) -> None:
        rng, flows, tanks = rngs["plant"], len(network.law), np.flatnonzero(network.is_tank)
        self.network, self.has, self.tanks = network, has, tanks
        self.time_unit, self.interval = _CLOCKS[rng.integers(len(_CLOCKS))]
        self.scale = _log_uniform(rng, 0.01, 10_000)  # m3 per unit of time, for a flow of 1 in the network
        self.names = [f"f{i + 1}" for i in range(flows)] + [f"h{node + 1}" for node in tanks]
        self.balances = [f"{'tank' if is_tank else 'node'}{i}" for i, is_tank in enumerate(network.is_tank, 1)]

        volume = (network.residence * network.throughput)[tanks] * self.scale * self.interval
        self.area = _rounded(volume / rng.uniform(1, 10, len(tanks)))
        self.in_litres = (rngs["mixed units"].random(flows) < 0.4) & has["mixed units"]
        self.per_flow = self.scale * np.where(self.in_litres, 1000, 1)
        self.usual = np.r_[network.usual * self.per_flow, volume / self.area]
        shares = np.r_[_log_uniform(rng, 0.5, 2, flows), _log_uniform(rng, 0.03, 1, len(tanks))]
        self.sigma = _rounded(noise_share * shares * self.usual)
        classes = rng.choice(_ACCURACY_CLASSES, len(self.names))
        # Of gains, then of offsets.
        self.accuracy = np.array([classes, _rounded(0.2 * classes * self.usual) * (rng.random(len(classes)) < 0.3)])

        self.measured = np.ones(len(self.names), dtype=bool)
        if has["unmetered"]:
            self.measured[_unmetered(network, rngs["unmetered"])] = False
        laws = {"gravity": random_network.GRAVITY, "level control": random_network.CONTROLLED}
        self.shows = {
            name: law in network.law for name, law in (laws | {"on-off pumps": random_network.ON_OFF}).items()
        }
        self.shows["recycle"] = any((network.target < network.source) & (network.target != OUTSIDE))
        self.shows["mixed units"] = bool(self.in_litres.any())

    def run(self, drives: Floats, stamps: Ints, faults: tuple[Injected, ...]) -> tuple[Floats, Floats, Floats]:
        """By row: the true values, what passed each meter in its interval, and what each balance lost."""
        leaks, step = np.zeros((len(drives), len(self.balances))), self.interval / SUBSTEPS
        for fault in faults:
            if fault.kind == "leak":
                leaks[stamps[1] + round(fault.start / step) :, self.balances.index(fault.location)] = fault.size
        flows, filled, leaks = random_network.operate(self.network, drives, leaks / self.scale)
        flows = flows * self.per_flow

        def passed(rates: Floats) -> Floats:
            return np.add.reduceat((rates[:-1] + rates[1:])[: stamps[-1]], stamps[:-1]) * step / 2

        volumes = passed(flows)
        sampled = volumes / (step * np.diff(stamps))[:, None] if self.has["means"] else flows[stamps[1:]]
        levels = filled[stamps[1:]][:, self.tanks] * self.usual[flows.shape[1] :]
        return np.c_[sampled, levels], volumes, passed(leaks * self.scale)

    def model_text(self, seed: int, states_accuracy: bool) -> str:
        lines = [f'name = "Zoo plant {seed}"', f'time_unit = "{self.time_unit}"', "", "[variables]"]
        for i, name in enumerate(self.names):
            is_flow, is_read, (gain, offset) = i < len(self.in_litres), self.measured[i], self.accuracy[:, i]
            unit = f"{'L' if self.in_litres[i] else 'm3'}/{self.time_unit}" if is_flow else "m"
            limits = f'["{100 * gain:g}%", {offset:g}]' if offset else f'"{100 * gain:g}%"'
            keys = {
                f'unit = "{unit}"': True,
                "measured = false": not is_read,
                f"sigma = {self.sigma[i]:g}": is_read and self.has["sigma given"],
                f"accuracy = {limits}": is_read and states_accuracy,
                'sampling = "mean"': is_flow and self.has["means"],
                "min = 0": is_flow and self.has["bounds"],
            }
            lines.append(f"{name} = {{ {', '.join(key for key, is_given in keys.items() if is_given)} }}")
        terms = np.array([f"f{i} / 1000" if litres else f"f{i}" for i, litres in enumerate(self.in_litres, 1)])
        areas = dict(zip(self.tanks.tolist(), self.area, strict=True))
        lines += ["", "[balances]"]
        for node, (name, signs) in enumerate(zip(self.balances, self.network.incidence, strict=True)):
            into, out = " + ".join(terms[signs > 0]), terms[signs < 0]
            stored = f"{areas.get(node, 0):g} * d(h{node + 1}) = {into} - {' - '.join(out)}"
            equation = stored if node in areas else f"{into} = {' + '.join(out)}"
            lines.append(f'{name} = "{equation}"')
        return "\n".join(lines) + "\n"

    def draw_fault(self, kind: str, times: Floats, rng: np.random.Generator) -> Injected:
        """At a balance that the meters can test."""
        node, start = self._testable_node(rng), float(times[int(rng.uniform(0.4, 0.6) * len(times))])
        flows, sigmas = np.flatnonzero(self.network.incidence[node]), rng.uniform(4, 10)
        noise = sigmas * np.linalg.norm((self.sigma[: len(self.per_flow)] * self.scale / self.per_flow)[flows])
        if kind == "leak":
            size = min(noise, 0.3 * self.scale * self.network.throughput[node])
            return Injected(kind, self.balances[node], float(size), start)
        flow, sign = rng.choice(flows[self.measured[flows]]), rng.choice([-1, 1])
        sizes = {"gain": rng.uniform(0.06, 0.2), "stuck": 0.0}
        size = sizes.get(kind, noise * self.per_flow[flow] / self.scale)
        return Injected(kind, self.names[flow], float(sign * size), start)

    def draw_mistake(self, kind: str, rng: np.random.Generator) -> Mistake:
        node = self._testable_node(rng)
        names = [self.names[i] for i in np.flatnonzero(self.network.incidence[node]) if self.measured[i]]
        if kind in ("sign", "factor") and node in self.tanks:
            names.append(f"h{node + 1}")
        name = str(rng.choice(names))
        if kind == "late":
            return Mistake(kind, "", name, self.interval * int(rng.integers(2, 12)))
        size = float(rng.choice([0.8, 1.25, 1 / 3.6, 3.6, 60])) if kind == "factor" else math.nan
        return Mistake(kind, self.balances[node], name, size)

    def _testable_node(self, rng: np.random.Generator) -> int:
        """One with as few unmetered streams as any."""
        unmetered = abs(self.network.incidence) @ ~self.measured[: len(self.per_flow)]
        return int(rng.choice(np.flatnonzero(unmetered == unmetered.min())))


def check_name(name: str | None, known: Collection[str]) -> None:
    if name is not None and name not in known:
        raise OptionError(f"The zoo has no {name!r}.{nearest(name, known)} Use one of {', '.join(known)}.")


def _unmetered(network: Network, rng: np.random.Generator) -> list[int]:
    """Streams that close no loop, even through the outside, so that the others determine them."""
    group, chosen = np.arange(len(network.residence) + 1), list[int]()
    for stream in rng.permutation(len(network.law))[: rng.integers(1, len(network.residence) // 3 + 2)]:
        first, second = group[[network.source[stream], network.target[stream]]]
        if first != second:
            group[group == first] = second
            chosen.append(stream)
    return chosen


def _stamps(rows: int, is_uneven: bool, rng: np.random.Generator) -> Ints:
    """The substeps at which the rows' intervals start and end."""
    lengths = rng.integers(2, 2 * SUBSTEPS - 1, rows) if is_uneven else np.full(rows, SUBSTEPS)
    return np.r_[0, np.cumsum(lengths)]


def _noise(shape: tuple[int, ...], is_coloured: bool, rngs: Mapping[str, np.random.Generator]) -> Floats:
    """Of variance 1. Colour is a lag in the transmitter, or a slow wander beneath white noise."""
    noise, rng = rngs["noise"].standard_normal(shape), rngs["colour"]
    for column in noise.T if is_coloured else ():
        keep, share = (
            (rng.uniform(0.2, 0.8), 1.0) if rng.random() < 0.5 else (rng.uniform(0.8, 0.97), rng.uniform(0, 0.5))
        )
        slow = lfilter(
            [math.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(len(column)), zi=[keep * rng.normal()]
        )[0]
        column[:] = math.sqrt(1 - share) * column + math.sqrt(share) * slow
    return noise


def _gross_errors(shape: tuple[int, ...], has: Mapping[str, bool], rngs: Mapping[str, np.random.Generator]) -> Floats:
    """In sigmas. A burst is steady, or erratic."""
    errors = np.zeros(shape)
    if has["spikes"]:
        rng = rngs["spikes"]
        is_spike = rng.random(shape) < _log_uniform(rng, 0.001, 0.03)
        errors += is_spike * _log_uniform(rng, 5, 100, shape) * rng.choice([-1, 1], shape)
    rng = rngs["bursts"]
    for _ in range(has["bursts"] * (1 + shape[0] // 300)):
        start, sensor = rng.integers(shape[0]), rng.integers(shape[1])
        burst = errors[start : start + round(_log_uniform(rng, 2, 60)), sensor]
        sizes = rng.standard_normal(len(burst)) if rng.random() < 0.5 else rng.choice([-1, 1])
        burst += sizes * _log_uniform(rng, 6, 50)
    return errors


def _log(
    readings: Floats, sigma: Floats, measured: Bools, has: Mapping[str, bool], rngs: Mapping[str, np.random.Generator]
) -> None:
    """Do to the readings what a historian does."""
    if has["rounding"]:
        step = sigma * _log_uniform(rngs["rounding"], 0.3, 3, len(sigma))
        readings[:] = step * np.round(readings / step)
    if has["deadband"]:
        band = sigma * _log_uniform(rngs["deadband"], 0.5, 3, len(sigma))
        for before, row in pairwise(readings):
            np.copyto(row, before, where=(abs(row - before) < band) & (row != 0))
    if has["slow sensor"]:
        rng, rows = rngs["slow sensor"], np.arange(len(readings))
        sensor, since = rng.choice(np.flatnonzero(measured)), rows % rng.integers(3, 30)
        readings[:, sensor] = np.where((since == 0) | (rng.random() < 0.5), readings[rows - since, sensor], np.nan)


def _lose(readings: Floats, has: Mapping[str, bool], rngs: Mapping[str, np.random.Generator]) -> None:
    if has["blanks"]:
        readings[rngs["blanks"].random(readings.shape) < _log_uniform(rngs["blanks"], 0.005, 0.2)] = np.nan
    rng, rows = rngs["outages"], len(readings)
    for sensors in (rng.integers(readings.shape[1]), slice(None))[: has["outages"] * rng.integers(1, 3)]:
        start = rng.integers(rows)
        readings[start : start + math.ceil(rows * _log_uniform(rng, 0.005, 0.2)), sensors] = np.nan


def _log_uniform(rng: np.random.Generator, low: float, high: float, shape: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), shape))


def _rounded(values: Floats) -> Floats:
    """To the digits that the model file gives."""
    return np.array([float(f"{value:.3g}") for value in values])
