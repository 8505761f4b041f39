"""Carry the default method over an upgrade or an edit of the model, and take a sensor out of service.

A restart replays the checkpoint's rows with the logged faults compensated and the calibration held. What took more
rows than those to learn comes back from `Learnt`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import get_args

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis import history
from lddr.diagnosis.fault import Cause, Fault
from lddr.diagnosis.model_fit import Mistake
from lddr.diagnosis.recalibration import forget_meter, holding_calibration
from lddr.diagnosis.track import NEVER, Track
from lddr.diagnosis.tracker import Tracker
from lddr.diagnosis.watch import LONG_ABSENCE, Watch
from lddr.methods.adaptive.runner import Runner
from lddr.methods.handover import Handover, Learnt

_CAUSES = get_args(Cause)
_SHAPES = ("constant", "proportional", "growing")  # `Learnt` holds a place in this
_UNTOLD_RIVALS = 0.1  # their chance, where the checkpoint has none: its method had corrected the named fault in full
# Fields of the monitor's tables, by the names that they have in `Learnt`.
_ROUGHNESS = {"roughness": "energy", "wide_roughness": "wide_energy", "roughness_readings": "details"}
_COLOUR = {"score_energy": "energy", "score_details": "count", "score_excess": "excess", "score_slow": "variance"}
_DRIFT = {
    "fault_wander": "wander",
    "fault_trend": "trend",
    "fault_trend_variance": "trend_variance",
    "fault_trend_covariance": "covariance",
    "fault_trend_wander": "trend_wander",
}


def add_learnt(tracker: Tracker, learnt: Learnt) -> Learnt:
    """Add what the calibration's mean and the log of faults do not say."""
    watch, monitor, count = tracker.watch, tracker.watch.monitor, tracker.watch.variables
    faults = monitor.compensations
    by_channel = {name: faults[field].copy() for name, field in _DRIFT.items()}
    for track in tracker.active:
        for quantity, channel, value in _course_of(watch, track):
            by_channel.setdefault(quantity, np.full(len(faults), np.nan))[channel] = value
    learnt.variables.update({name: monitor.signals[field].copy() for name, field in _ROUGHNESS.items()})
    learnt.variables.update({name: values[:count] for name, values in by_channel.items()})
    learnt.variables["proved_real"] = np.full(count, float(watch.has_real_meters))
    learnt.balances.update({name: values[count:] for name, values in by_channel.items()})

    mistakes = np.full((len(monitor.checks), 4), np.nan)  # its cause, its term in the order of names, value, variance
    for check, (cause, variable, value) in tracker.model_review.mistakes.items():
        term = _terms_by_name(watch, check).index(variable) if variable >= 0 else -1
        mistakes[check] = _CAUSES.index(cause), term, value, faults["misfit"][monitor.checks["balance"][check]]
    by_check = {name: monitor.noise.spectra[field] for name, field in _COLOUR.items()}
    by_check |= {"mistake": mistakes, "tested_rows": monitor.residuals.tests["informative_rows"][: len(mistakes)]}
    for name, values in by_check.items():
        learnt.balances[name] = np.full((len(watch.model.balances), *values.shape[1:]), np.nan)
        learnt.balances[name][watch.checks.balance] = values
    return learnt


def restart(runner: Runner, handover: Handover) -> None:
    watch, tracker, learnt = runner.watch, runner.tracker, handover.learnt
    if (handover.learnt_by_variable("proved_real") == 1).any() and (watch.wide_std != watch.prior_std).any():
        watch.assume_real_meters()
    _restore_mistakes(tracker, learnt.balances)
    tracker.count = handover.next_id - 1
    recent = [fault for fault in handover.faults if fault.end is None or fault.end >= handover.times[0]]
    tracks = [_track(watch, fault, handover) for fault in recent]
    rows = learnt.balances.get("tested_rows", np.full(len(watch.model.balances), np.nan))[watch.checks.balance]
    with holding_calibration(watch, _calibration(runner, learnt), np.minimum(rows, watch.tuning.calibration_memory)):
        _replay(runner, tracks, handover)
        _restore_noise(watch, learnt)
    tested = watch.monitor.residuals.tests["informative_rows"][: len(rows)]
    tested[:] = np.fmax(tested, rows)
    tracker.tracks = tracks
    for track in tracker.active:
        _carry_on(watch, track, handover)
    tracker.attend(diagnoses=False)
    watch.reweigh()


def retire(tracker: Tracker, variable: int) -> None:
    """Its first readings are believed when it comes back, and its calibration is learnt anew."""
    watch, monitor = tracker.watch, tracker.watch.monitor
    tracker.end_faults_of(variable)
    watch.readmit([variable])
    if forget_meter(watch, variable):  # or the new meter's gain would be tested against the old one's
        monitor.history.residuals[:, watch.checks.holding(variable)] = np.nan
        watch.erased_until[watch.checks.holding(variable)] = watch.row + 1
        if monitor.history.gated.size:
            monitor.history.gated[:, watch.checks.holding(variable)] = 0.0
    for field in ("count", "change_count", "repeats", "running", "trusted"):
        monitor.signals[field][variable] = 0
    monitor.sensors["outside"][variable], monitor.sensors["absent"][variable] = 0, LONG_ABSENCE + 1
    if watch.row > 0:
        watch.reweigh()


def _course_of(watch: Watch, track: Track) -> Iterator[tuple[str, int, float]]:
    """What the log does not say of an active fault: (quantity, channel, value)."""
    row = watch.row
    if track.kind in _SHAPES:
        own = {"shape": _SHAPES.index(track.kind), "scale": track.scale, "peak": track.peak, "changes": track.changes}
        own |= {"rows_unchanged": row - track.changed_row, "rows_to_review": min(track.review_row - row, history.ROWS)}
        if track.source >= 0:
            own["source"] = _sources_by_name(watch, track.channel).index(track.source)
        yield from ((f"fault_{name}", track.channel, value) for name, value in own.items())
        yield from (("fault_chance", channel, chance) for channel, chance, _ in track.suspects)
        for channel, (proof, hint) in track.side_evidence:
            yield from (("fault_proof", channel, proof), ("fault_hint", channel, hint))


def _terms_by_name(watch: Watch, check: int) -> list[int]:
    return sorted(filter(watch.is_sensor, watch.checks.channels_of([check])), key=watch.channel_names.__getitem__)


def _sources_by_name(watch: Watch, channel: int) -> list[int]:
    return [channel] if watch.is_sensor(channel) else _terms_by_name(watch, watch.checks.holding(channel)[0])


def _of_channel(watch: Watch, learnt: Learnt, quantity: str, channel: int, default: float) -> float:
    group, place = (
        (learnt.variables, channel) if watch.is_sensor(channel) else (learnt.balances, channel - watch.variables)
    )
    return default if quantity not in group or math.isnan(group[quantity][place]) else float(group[quantity][place])


def _calibration(runner: Runner, learnt: Learnt) -> Floats:
    """Stacked, and NaN where nothing was learnt. A method that keeps no count of its rows gives the data sheets'."""
    if "tested_rows" not in learnt.balances:
        return np.full(len(runner.watch.prior_std), np.nan)
    variables, balances, parameters = learnt
    mean = np.r_[
        variables["gain"], variables["offset"], balances["misclosure"], runner.parameters.as_learnt(parameters["error"])
    ]
    std = np.r_[variables["gain_std"], variables["offset_std"], balances["misclosure_std"], parameters["error_std"]]
    return np.where(std > 0, mean, np.nan)


def _restore_mistakes(tracker: Tracker, balances: State) -> None:
    watch, monitor = tracker.watch, tracker.watch.monitor
    for check, balance in enumerate(watch.checks.balance.tolist() if "mistake" in balances else ()):
        (cause, term, value, variance), terms = balances["mistake"][balance].tolist(), _terms_by_name(watch, check)
        if term < len(terms):
            tracker.model_review.mistakes[check] = Mistake(
                _CAUSES[int(cause)], terms[int(term)] if term >= 0 else -1, value
            )
            monitor.compensations["misfit"][watch.variables + balance] = variance
            monitor.calibration.regressions["is_paused"][check] = True
    watch.skip_idle_balances()


def _restore_noise(watch: Watch, learnt: Learnt) -> None:
    """A sensor's where the checkpoint's estimate rests on more readings than the replay's, and each check's colour."""
    signals, spectra, named = watch.monitor.signals, watch.monitor.noise.spectra, watch.checks.balance
    if learnt.variables.keys() >= _ROUGHNESS.keys():
        is_better = learnt.variables["roughness_readings"] > signals["details"]
        for name, field in _ROUGHNESS.items():
            signals[field][is_better] = learnt.variables[name][is_better]
    if (
        learnt.balances.keys() >= _COLOUR.keys()
        and learnt.balances["score_details"].shape[1:] == spectra["count"].shape[1:]
    ):
        is_better = learnt.balances["score_details"][named, 0] > 0
        for name, field in _COLOUR.items():
            spectra[field][is_better] = learnt.balances[name][named][is_better]


def _track(watch: Watch, fault: Fault, handover: Handover) -> Track:
    times = handover.times

    def channel_of(kind: str, location: str) -> int:
        return watch.channel_names.index(location, 0 if kind in ("bias", "stuck") else watch.variables)

    def row_of(time: float) -> int:
        if time >= times[0]:
            return int(np.searchsorted(times, time))
        return math.floor((time - times[0]) / np.median(np.diff(times))) if len(times) > 1 else -history.ROWS

    channel, start = channel_of(fault.kind, fault.location), row_of(fault.start)
    track = Track(fault.id, "constant", channel, start, fault.start, fault.detected, changed_row=start)
    track.end, track.end_row = fault.end, NEVER if fault.end is None else row_of(fault.end)
    if fault.kind == "stuck":
        track.kind, track.peak = "stuck", float(np.ptp(np.nan_to_num(handover.readings[:, channel])))
        return track
    if not track.is_active:
        handover = replace(handover, learnt=Learnt({}, {}, {}))  # that is of a later fault
    learnt, last = partial(_of_channel, watch, handover.learnt), len(times) - 1
    is_gain = abs(fault.gain * fault.size) > 0
    track.kind = "calibration" if fault.standing else _SHAPES[int(learnt("fault_shape", channel, is_gain))]
    if track.kind == "proportional" and not watch.checks.holding(channel):
        track.kind = "constant"
    elif track.kind == "proportional":
        sources = _sources_by_name(watch, channel)
        track.source = sources[min(int(learnt("fault_source", channel, 0)), len(sources) - 1)]
        track.scale = learnt("fault_scale", channel, fault.size * (1 + 1 / fault.gain) if is_gain else 1.0)
    size, std = np.nan_to_num([fault.size, fault.size_std]).tolist()
    track.size, track.std, track.amount = size / track.scale, std / abs(track.scale), fault.amount
    track.peak, track.changes = learnt("fault_peak", channel, size), int(learnt("fault_changes", channel, 0))
    track.changed_row = last - int(learnt("fault_rows_unchanged", channel, last - start))
    track.row_std = track.std * math.sqrt(max(last - track.changed_row, 1))
    if track.is_active and track.is_compensated and watch.checks.shows_lastingly[channel]:
        track.review_row = last + int(learnt("fault_rows_to_review", channel, history.ROWS // 2))
    for kind, location in fault.alternatives:
        rival = channel_of(kind, location)
        chance = learnt("fault_chance", rival, _UNTOLD_RIVALS / len(fault.alternatives))
        track.rivals.append(("stuck" if kind == "stuck" else "constant", rival, chance, _ratio(watch, channel, rival)))
    for each, _, _ in track.suspects:
        if not math.isnan(proof := learnt("fault_proof", each, math.nan)):
            track.side_evidence.append((each, (proof, learnt("fault_hint", each, 0.0))))
    return track


def _ratio(watch: Watch, channel: int, rival: int) -> float:
    """The size of a rival that moves a check as far as a unit fault does."""
    for check in watch.checks.holding(channel):
        flows = watch.checks.flows_of(check)
        if channel in flows and rival in flows:
            return flows[channel] / flows[rival]
    return 0.0


def _replay(runner: Runner, tracks: list[Track], handover: Handover) -> None:
    """In stretches between the faults' starts and ends. The history so gets the readings as they came."""
    watch, times, readings = runner.watch, handover.times, handover.readings.copy()
    sized = [track for track in tracks if track.kind != "stuck" and track.is_compensated]
    for track in tracks:
        if track.kind == "stuck":
            readings[max(track.start_row, 0) : track.end_row, track.channel] = np.nan
    edges = np.clip([0, len(times), *(row for each in sized for row in (each.start_row, each.end_row))], 0, len(times))
    for first, end in pairwise([*np.unique(edges).tolist(), len(times)]):
        for track in sized:
            if track.end_row == first:
                _compensate(watch, track, None)
        for track in sized:
            if max(track.start_row, 0) == first < track.end_row:
                trend = _of_channel(watch, handover.learnt, "fault_trend", track.channel, 0.0) * track.is_active
                _compensate(watch, track, track.size - trend * (len(times) - first))
                watch.monitor.compensations["trend"][track.channel] = trend
        runner.run(runner.new_rows(times[first:end], readings[first:end]), diagnoses=False)


def _compensate(watch: Watch, track: Track, size: float | None) -> None:
    """From the next row on, so the last one stays as it was corrected. A size of None ends it."""
    channels, sensors = watch.monitor.channels, watch.monitor.sensors
    kept = [
        (table, field, table[field].copy())
        for table, field in ((channels, "value"), (channels, "correction"), (sensors, "inflation"))
    ]
    if size is None:
        watch.stop_compensating(track.channel)
    else:
        watch.compensate(track.channel, size, track.std, track.source, track.amount)
    for table, field, values in kept:
        table[field][:] = values
    watch.skip_idle_balances()


def _carry_on(watch: Watch, track: Track, handover: Handover) -> None:
    """Leave an active fault as it was logged."""
    channel, faults = track.channel, watch.monitor.compensations
    if track.kind == "stuck":
        readings, recent = handover.readings[:, channel], watch.monitor.signals["recent"]
        recent[channel, 0] = np.r_[recent[channel, 0], readings[~np.isnan(readings)]][-1]
        faults["is_ignored"][channel] = True
    elif track.kind == "calibration":
        watch.distrust_accuracy(channel)
    elif track.is_compensated:
        _compensate(watch, track, track.size)
        for name, field in _DRIFT.items():
            faults[field][channel] = _of_channel(watch, handover.learnt, name, channel, 0.0)
