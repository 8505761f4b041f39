"""Arguments that several commands share."""

import json
from typing import Annotated, Any

import typer

from lddr.errors import OptionError

ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or four-tank, cstr, jcstr or separator.")
]
ReportOption = Annotated[
    str | None, typer.Option("--report", metavar="FILE", help="The findings with plots, as one HTML file.")
]
HoldoutOption = Annotated[
    float, typer.Option(metavar="SHARE", help="The last share of the rows, on which a fit to the rest is tested.")
]
MethodOption = Annotated[str, typer.Option("--method", help="The method; docs/methods.md lists them.")]
SettingsOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="An option of the method, such as horizon=8. May be repeated."),
]
FalseAlarmOption = Annotated[
    float | None,
    typer.Option("--false-alarm-rate", help="Tolerated false alarms a row, for the whole plant.  [default: 2e-5]"),
]
OutOfServiceOption = Annotated[
    list[str] | None,
    typer.Option("--out-of-service", metavar="SENSOR", help="Ignore this sensor, by tag or name. May be repeated."),
]


def method_options(settings: list[str] | None, false_alarm_rate: float | None = None) -> dict[str, Any]:
    options: dict[str, Any] = {} if false_alarm_rate is None else {"false_alarm_rate": false_alarm_rate}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals:
            raise OptionError(f"--set {setting}: write it as NAME=VALUE, such as horizon=8.")
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        options[name.strip().replace("-", "_")] = value
    return options
