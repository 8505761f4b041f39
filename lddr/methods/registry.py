"""Every method by name. A new method is one file in this package and one line here."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from lddr.errors import OptionError, nearest
from lddr.methods.compensated import Compensated
from lddr.methods.engine import Engine
from lddr.methods.expanded import Expanded
from lddr.methods.straightened import Straightened
from lddr.model.plant import Model
from lddr.model.straightening import straighten
from lddr.signals.delay_line import Expansion
from lddr.signals.ticket_spread import with_tickets_given


class Method(NamedTuple):
    module: str
    engine: str
    needs_linear_model: bool = False
    takes_prefilter: bool = False


METHODS = {
    "adaptive": Method("adaptive.engine", "Adaptive", takes_prefilter=True),
    "huang-luo": Method("huang_luo", "HuangLuo", needs_linear_model=True),
    "kalman": Method("kalman", "Kalman", needs_linear_model=True, takes_prefilter=True),
    "snapshot": Method("snapshot", "Snapshot", takes_prefilter=True),
    "mixture": Method("mixture", "Mixture"),
    "nddr": Method("nddr", "Nddr", takes_prefilter=True),
    "nddr-smart": Method("nddr_smart", "NddrSmart", takes_prefilter=True),
    "anddr": Method("anddr", "Anddr", takes_prefilter=True),
    "anddr-ramp": Method("anddr_ramp", "AnddrRamp", takes_prefilter=True),
    "robust-nddr": Method("robust_nddr", "RobustNddr", takes_prefilter=True),
    "hybrid": Method("hybrid", "Hybrid", takes_prefilter=True),
    "ewma": Method("ewma", "Ewma"),
}

_ONE_UNIT = 16  # variables. The Gaussian sum keeps dense filters for each input, so its cost soars beyond
_NEARLY_UPRIGHT = 1.5  # a tank's largest area over its smallest: beyond it, the narrow part's level gains nothing


def resolve_method(name: str, model: Model, single_row: bool = False) -> str:
    """The method that `name` stands for on this model."""
    if name == "auto":
        return "snapshot" if single_row else "mixture" if _suits_mixture(model) else "adaptive"
    if name not in METHODS:
        raise OptionError(f"There is no method {name!r}.{nearest(str(name), METHODS)} Use auto, {', '.join(METHODS)}.")
    return name


def _suits_mixture(model: Model) -> bool:
    """The Gaussian sum wins on one small unit, where only its nonlinear dynamics tell an input's move from an outlier.

    A straightened level has one sigma, that of its tank's widest part, which costs accuracy where it is narrow.
    """
    if model.is_linear or model.has_conditions or model.states_accuracy or len(model.variables) > _ONE_UNIT:
        return False
    if model.routes or any(not model.variables[model.place[name]].unit for name in model.switches):
        return False  # it would take a switch for an input that moves smoothly
    if straight := straighten(model.expanded):
        return straight.unevenness > _NEARLY_UPRIGHT
    return bool(model.states)


def parse_options(settings: Iterable[str]) -> dict[str, Any]:
    """Options from text such as "horizon=8". A value is JSON, or else stays text."""
    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise OptionError(f"The option {setting!r} has no value: write it as NAME=VALUE, such as horizon=8.")
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        options[name.strip().replace("-", "_")] = value
    return options


def ignored_keys(name: str, model: Model) -> list[str]:
    """A warning for each key of the model that the method can run without."""
    if not model.states_accuracy or "accuracy" in _engine_class(name).honours:
        return []
    return [
        f"The method {name!r} cannot honour `accuracy`: its bands leave out standing errors, "
        "and it may report one that is within the limit as a fault."
    ]


def _engine_class(name: str) -> Any:
    return getattr(import_module(f"lddr.methods.{METHODS[name].module}"), METHODS[name].engine)


def make_engine(name: str, model: Model, options: Mapping[str, Any]) -> Engine:
    honours = _engine_class(name).honours
    if model.routes and "when" not in honours:
        raise OptionError(
            f"{model.source}: the method {name!r} cannot honour {model.routes[0].text}. Use adaptive or snapshot."
        )
    if model.has_conditions and "when" not in honours:
        balance = next(balance.name for balance in model.balances if balance.when)
        raise OptionError(
            f"{model.source}: balances.{balance}: the method {name!r} cannot honour `when`. "
            "Use adaptive or snapshot, or remove the balance."
        )
    if model.expanded is model and not (model.steam_calls or model.books):
        return _plain_engine(name, options, model)
    plain = with_tickets_given(model) if name == "adaptive" and model.books else model.expanded
    make, line = partial(_plain_engine, name, options), Expansion(model)
    return Expanded(model, Compensated(plain, make, line.compensation) if model.compensations else make(plain), line)


def _plain_engine(name: str, options: Mapping[str, Any], model: Model) -> Engine:
    method, make = METHODS[name], _maker(name, options)
    if (method.needs_linear_model or name == "adaptive") and (straight := straighten(model)):
        return Straightened(model, make(straight.model), straight.scales)
    if method.needs_linear_model and not model.is_linear:
        from lddr.methods.linearised import Linearised

        return Linearised(model, make)
    return make(model)


def option_names(name: str) -> list[str]:
    own = [p.name for p in inspect.signature(_engine_class(name)).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return [*own, "prefilter"] if METHODS[name].takes_prefilter else own


def _maker(name: str, options: Mapping[str, Any]) -> Callable[[Model], Engine]:
    """Makes the method's own engine for a model, behind a prefilter if the options name one."""
    options, allowed = dict(options), option_names(name)
    prefilter = options.pop("prefilter", None)
    for option in options:
        if option not in allowed:
            offer = f"Its options are {', '.join(allowed)}." if allowed else "It takes none."
            raise OptionError(f"The method {name!r} has no option {option!r}.{nearest(option, allowed)} {offer}")
    make = partial(_engine_class(name), **options)
    if prefilter is None:
        return make
    if "prefilter" not in allowed:
        takers = ", ".join(other for other, method in METHODS.items() if method.takes_prefilter)
        raise OptionError(f"The method {name!r} takes no prefilter. Leave it out, or use one of {takers}.")
    from lddr.methods.prefiltered import Prefiltered

    return partial(Prefiltered, make=make, prefilter=prefilter)
