"""The one interface behind which every method stands."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

from lddr.arrays import Floats, State
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.diagnosis.standing_errors import StandingErrors, split
from lddr.errors import CheckpointError
from lddr.methods.handover import Handover, Learnt
from lddr.model.plant import Model
from lddr.signals.noise import SensorNoise


class Output(NamedTuple):
    """An engine's answer for one block of rows."""

    estimates: Floats  # (rows, variables); NaN where the data cannot determine a value
    std: Floats  # (rows, variables)
    tests: Floats  # (rows, len(engine.test_columns))
    faults: Sequence[Fault] = ()  # the latest view of each that is active, or that ended within the block


class Engine(ABC):
    """Takes a block of rows and carries its state, so a file is a stream with large blocks.

    The answer must not depend on where the blocks are cut. A subclass takes its options as keyword-only
    arguments with defaults, whose values JSON can hold.
    """

    can_smooth: ClassVar[bool] = False
    honours: ClassVar[tuple[str, ...]] = ()  # which of the model file's keys "when" and "accuracy" it acts on

    # (test, place) for each column of `Output.tests`: ("measurement", variable), ("nodal", balance),
    # ("global", "chi2"), ("global", "dof"), ("solver", "failed"), and ("limit", test) for a test's limit.
    test_columns: Sequence[tuple[str, str]] = ()

    warm_up_rows = 1  # that fill its windows

    # What a checkpoint keeps in place of an option that JSON cannot hold, or that names a file.
    stored_options: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def process(self, times: Floats, readings: Floats) -> Output:
        """Reconcile one or more rows.

        `times` (rows,) rise strictly, in the model's time unit. `readings` (rows, variables) are in the
        model's order and are not to be changed: NaN where missing or unmeasured, never infinite, and with
        counters already turned into mean rates. Both are C-contiguous and writeable.
        """

    @abstractmethod
    def get_state(self) -> State:
        """Everything that `process` carries between blocks. A checkpoint caches it for this revision of the code."""

    def set_state(self, state: State) -> None:
        """Continue from a stored state. This suits any engine whose `get_state` gives its own live arrays."""
        copy_state(state, self.get_state())

    def learnt(self) -> Learnt:
        """What `restart` will want back. By default, the calibration."""
        errors = self.standing_errors()
        mean, std = split(self.model, errors.mean), split(self.model, errors.std)
        return Learnt(
            variables={"gain": mean.gain, "gain_std": std.gain, "offset": mean.offset, "offset_std": std.offset}
            | {"noise": errors.noise},
            balances={"misclosure": mean.misclosure, "misclosure_std": std.misclosure},
            parameters={"error": mean.parameter, "error_std": std.parameter},
        )

    def restart(self, handover: Handover) -> None:
        """Bring a new engine to where another left off. The next row comes after the last of `handover.times`.

        Replaying the rows will do for a method that names no faults. Any other must go on reporting each active fault
        under its id, raise none of the logged ones again, and number new ones from `next_id`. An active fault that
        the next output leaves out is taken to have ended there. `retire_sensor` follows, for each one out of service.
        """
        self.process(handover.times, handover.readings)

    def smooth(self, times: Floats, readings: Floats) -> Output:
        """Like `process` on a whole record, but every estimate uses later rows too."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """What the user should be warned of, about the model and the rows so far."""
        return []

    def standing_errors(self) -> StandingErrors:
        """What is known so far of the meters' calibration. A method that learns none gives the data sheets'."""
        return StandingErrors.stated(self.model)

    def model_findings(self) -> list[ModelFinding]:
        return []

    def untested_balances(self) -> list[str] | None:
        """The balances that no test has covered so far. None for a method that does not keep count."""
        return None

    def retire_sensor(self, variable: int) -> None:  # noqa: B027 (most methods have nothing to forget)
        """Forget what is known of a sensor's faults: it is out of service, and will come back repaired."""


class Wrapper(Engine):
    """Stands before another engine, and passes on whatever a subclass does not translate."""

    def __init__(self, model: Model, engine: Engine) -> None:
        super().__init__(model)
        self.engine, self.stored_options, self.test_columns = engine, engine.stored_options, engine.test_columns
        self.can_smooth, self.warm_up_rows = engine.can_smooth, engine.warm_up_rows  # type: ignore[misc]

    def get_state(self) -> State:
        return self.engine.get_state()

    def set_state(self, state: State) -> None:
        self.engine.set_state(state)

    def learnt(self) -> Learnt:
        return self.engine.learnt()

    def notes(self) -> list[str]:
        return self.engine.notes()

    def model_findings(self) -> list[ModelFinding]:
        return self.engine.model_findings()

    def untested_balances(self) -> list[str] | None:
        return self.engine.untested_balances()

    def retire_sensor(self, variable: int) -> None:
        self.engine.retire_sensor(variable)


class NoiseEstimatingEngine(Engine):
    """An engine whose sigmas come from a `SensorNoise`, which it carries over a restart."""

    noise: SensorNoise

    def learnt(self) -> Learnt:
        learnt = super().learnt()
        learnt.variables["noise"] = self.noise.settled()
        return learnt

    def restart(self, handover: Handover) -> None:
        self.noise.start_from(handover.learnt_by_variable("noise"))
        super().restart(handover)


def copy_state(stored: State, live: State) -> None:
    """Fill `live` arrays in place. Compiled code checks no bounds, so shapes must match exactly."""
    for name, array in live.items():
        if name not in stored or stored[name].shape != array.shape or stored[name].dtype != array.dtype:
            raise CheckpointError(f"its entry {name!r} does not fit this model and method")
    for name, array in live.items():
        array[...] = stored[name]


def prefixed(prefix: str, state: State) -> State:
    """Nest one stage's state inside another's."""
    return {f"{prefix}.{name}": array for name, array in state.items()}


def unprefixed(prefix: str, state: State) -> State:
    return {name.removeprefix(f"{prefix}."): array for name, array in state.items() if name.startswith(f"{prefix}.")}
