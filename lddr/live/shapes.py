"""What each field of a message, or each column of a header, stands for."""

from collections.abc import Sequence
from typing import NamedTuple

from lddr.io.options import TableOptions
from lddr.io.tags import fold_tag
from lddr.live.sensors import Sensors

_TIME = ("time", "timestamp", "datetime", "ts")
_TAG = ("tag", "tagname", "sensor", "name")
_VALUE = ("value", "val", "v")
_QUALITY = ("quality", "status", "q")


class Shape(NamedTuple):
    """One reading if it has a `value`; else a row, with a field a sensor."""

    time: str | None
    tag: str | None
    value: str | None
    quality: str | None
    columns: dict[str, int]
    others: list[str]


def shape_of(keys: Sequence[str], sensors: Sensors, options: TableOptions) -> Shape:
    def field(chosen: str | None, usual: Sequence[str]) -> str | None:
        if chosen:
            return folded.get(fold_tag(chosen))
        return next((folded[name] for name in usual if name in folded and sensors.find(name) is None), None)

    folded = {fold_tag(key): key for key in reversed(keys)}
    time, tag, value = field(options.time_column, _TIME), field(options.tag_column, _TAG), None
    found = {key: column for key in keys if key != time and (column := sensors.find(key)) is not None}
    if tag or not found:
        value = field(options.value_column, _VALUE if tag else _VALUE[:1])
    if value:
        quality = next((folded[name] for name in _QUALITY if name in folded), None)
        return Shape(time, tag, value, quality, {}, [])
    # Where a tag and a name both match a variable, the tag comes last and so wins, as it does in a file.
    columns = dict(sorted(found.items(), key=lambda item: item[0] == sensors.tags[item[1]]))
    return Shape(time, None, None, None, columns, [key for key in keys if key != time and key not in found])
