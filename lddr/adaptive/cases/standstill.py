"""When a sensor that stands still is to blame for a balance that does not close."""

from collections.abc import Sequence

from lddr.adaptive.cases.suspects import Suspect
from lddr.adaptive.prefilter.sensors import is_stopped, repeat_surprise
from lddr.adaptive.stages import Stages

_FROZEN = 7.0  # surprise at a sensor's repeats, when its balance objects too


def reads_zero(stages: Stages, channel: int) -> bool:
    return stages.is_sensor(channel) and is_stopped(stages.plant.sensors[channel])


def is_idle_pump(stages: Stages, suspect: Suspect) -> bool:
    """A pump that had stopped before is blamed only for a fair share of what it carries when it runs."""
    if not reads_zero(stages, suspect.channel):
        return False
    sensor = stages.plant.sensors[suspect.channel]
    running = max(sensor["highest"], sensor["lowest"], key=abs)
    return abs(sensor["changed_row"] - suspect.onset) > 8 and not (running and -suspect.size / running > 0.2)


def frozen_sensor(stages: Stages, suspects: Sequence[Suspect]) -> int | None:
    """The sensor, if any, whose standing still explains a shortlist better than a bias or a leak does."""
    sensors, best = stages.plant.sensors, suspects[0].channel
    if reads_zero(stages, best) and not sensors[best]["is_stuck"]:  # while material flows
        return best
    still = [variable for variable in stages.sensors_beside(best) if sensors[variable]["repeats"]]
    listed = {suspect.channel for suspect in suspects}
    frozen = [
        variable
        for variable in still
        if (variable in listed or sensors[variable]["is_state"])
        and not sensors[variable]["is_stuck"]
        and sensors[variable]["repeats"] >= 3
        and repeat_surprise(sensors[variable]) > _FROZEN
        # One that has never moved is suspect only if all its neighbours do.
        and (sensors[variable]["change_count"] >= 5 or len(still) == 1 < len(stages.sensors_beside(best)))
    ]
    return max(frozen, key=lambda variable: sensors[variable]["change_count"], default=None)
