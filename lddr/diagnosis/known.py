"""What people at the plant have found, as changes that need no proof."""

import math
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from lddr.diagnosis.changes import VARYING, Change, Shape, Suspect
from lddr.diagnosis.error_model import WIDEST_CLASS, ErrorModel, Kind
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY
from lddr.model.plant import Known

_KINDS = {"leak": Kind.LEAK, "bias": Kind.OFFSET, "recalibrated": Kind.GAIN}


def known_changes(errors: ErrorModel, entries: Iterable[Known]) -> Iterator[Change]:
    """The entries' times are on the rows' clock. An entry outside the record is none."""
    times, count = errors.cells.times, len(errors.cells.steps)
    for known in (known for known in entries if known.what in _KINDS):
        given = [
            None if time is None else int(abs(times - cast(float, time)).argmin())
            for time in (known.start, known.until)
        ]
        first, last = given[0] or 0, count if given[1] is None else given[1]
        for source in errors.of_kind(_KINDS[known.what]).tolist():
            if errors.place_of(source)[1] != known.where or first >= last:
                continue
            spread, varying = max(errors.spread[source], 1e-100), np.full(2, VARYING.first)
            if known.what == "recalibrated":  # the step from one gain within the accuracy to another
                accuracy = errors.model.variables[errors.owner[source]].gain_accuracy or WIDEST_CLASS
                spread = math.sqrt(2) * accuracy / SIGMAS_IN_ACCURACY
            lead = Suspect(source, Shape.STEP, first, last, 0.0 if known.what == "recalibrated" else spread, 0.0, 0.0)
            if first or known.what != "recalibrated":
                yield Change(lead, spread, varying, (lead,), first, is_known=True, given=(given[0], given[1]))
