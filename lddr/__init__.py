"""Dynamic data reconciliation. `__all__` is the public surface; everything else may change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lddr.errors import CheckpointError, DataError, LddrError, LddrWarning, ModelError, OptionError

if TYPE_CHECKING:
    from lddr.api.prefilter import prefilter
    from lddr.api.reconciler import Reconciler, Step, reconcile
    from lddr.api.result import Result
    from lddr.api.row_prefilter import Prefilter
    from lddr.diagnosis.fault import Fault, ModelFinding
    from lddr.io.tables import read_table
    from lddr.model.loading import load_model
    from lddr.model.plant import Model
    from lddr.signals.wavelets.endpoint import endpoint_filter
    from lddr.signals.wavelets.matrices import wavelet_matrices
    from lddr.tools.calibrate.run import calibrate
    from lddr.tools.check.run import check
    from lddr.tools.compare.run import compare
    from lddr.tools.identify import identify
    from lddr.tools.linearize.run import linearize
    from lddr.tools.screen.run import screen
    from lddr.tools.simulate import simulate
    from lddr.tools.steady.run import SteadyMonitor, steady
    from lddr.totals.tables import Totals

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "DataError",
    "Fault",
    "LddrError",
    "LddrWarning",
    "Model",
    "ModelError",
    "ModelFinding",
    "OptionError",
    "Prefilter",
    "Reconciler",
    "Result",
    "SteadyMonitor",
    "Step",
    "Totals",
    "calibrate",
    "check",
    "compare",
    "endpoint_filter",
    "identify",
    "linearize",
    "load_model",
    "prefilter",
    "read_table",
    "reconcile",
    "screen",
    "simulate",
    "steady",
    "wavelet_matrices",
]

# Names load on first use, so that the command line starts without pandas or numba.
_HOMES = {
    "Fault": "diagnosis.fault",
    "Model": "model.plant",
    "ModelFinding": "diagnosis.fault",
    "Prefilter": "api.row_prefilter",
    "Reconciler": "api.reconciler",
    "Result": "api.result",
    "SteadyMonitor": "tools.steady.run",
    "Step": "api.reconciler",
    "Totals": "totals.tables",
    "calibrate": "tools.calibrate.run",
    "check": "tools.check.run",
    "compare": "tools.compare.run",
    "endpoint_filter": "signals.wavelets.endpoint",
    "identify": "tools.identify",
    "linearize": "tools.linearize.run",
    "load_model": "model.loading",
    "prefilter": "api.prefilter",
    "read_table": "io.tables",
    "reconcile": "api.reconciler",
    "screen": "tools.screen.run",
    "simulate": "tools.simulate",
    "steady": "tools.steady.run",
    "wavelet_matrices": "signals.wavelets.matrices",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lddr' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"lddr.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
