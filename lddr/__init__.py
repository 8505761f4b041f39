"""Dynamic data reconciliation. `__all__` is the public surface; everything else may change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lddr.errors import CheckpointError, DataError, LddrError, LddrWarning, ModelError, OptionError

if TYPE_CHECKING:
    from lddr.analysis.calibrate import calibrate
    from lddr.analysis.check import check
    from lddr.analysis.compare import compare
    from lddr.analysis.identify import identify
    from lddr.analysis.linearize import linearize
    from lddr.analysis.screen import screen
    from lddr.analysis.simulate import simulate
    from lddr.analysis.steady import SteadyMonitor, steady
    from lddr.api.prefilter import prefilter
    from lddr.api.reconciler import Reconciler, Step, reconcile
    from lddr.api.result import Result
    from lddr.faults.fault import Fault
    from lddr.io.tables import read_table
    from lddr.model.loading import load_model
    from lddr.model.plant import Model

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "DataError",
    "Fault",
    "LddrError",
    "LddrWarning",
    "Model",
    "ModelError",
    "OptionError",
    "Reconciler",
    "Result",
    "SteadyMonitor",
    "Step",
    "calibrate",
    "check",
    "compare",
    "identify",
    "linearize",
    "load_model",
    "prefilter",
    "read_table",
    "reconcile",
    "screen",
    "simulate",
    "steady",
]

# Names load on first use, so that the command line starts without pandas or numba.
_HOMES = {
    "Fault": "faults.fault",
    "Model": "model.plant",
    "Reconciler": "api.reconciler",
    "Result": "api.result",
    "SteadyMonitor": "analysis.steady",
    "Step": "api.reconciler",
    "calibrate": "analysis.calibrate",
    "check": "analysis.check",
    "compare": "analysis.compare",
    "identify": "analysis.identify",
    "linearize": "analysis.linearize",
    "load_model": "model.loading",
    "prefilter": "api.prefilter",
    "read_table": "io.tables",
    "reconcile": "api.reconciler",
    "screen": "analysis.screen",
    "simulate": "analysis.simulate",
    "steady": "analysis.steady",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lddr' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"lddr.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
