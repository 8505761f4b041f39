"""The prefilters by name."""

import inspect
from typing import Any

from lddr.errors import OptionError, nearest
from lddr.signals.wavelets.multiscale import MultiscalePrefilter
from lddr.signals.wavelets.published import PublishedPrefilter

PREFILTERS: dict[str, Any] = {"auto": MultiscalePrefilter, "huang-luo": PublishedPrefilter}

# A prefilter counts readings, not time, so after a gap of so many usual intervals a method starts it again.
LONGEST_GAP = 5


def make_prefilter(count: int, method: str, /, **options: Any) -> MultiscalePrefilter | PublishedPrefilter:
    if not isinstance(method, str) or method not in PREFILTERS:
        hint = nearest(str(method), PREFILTERS) or f" Use {' or '.join(PREFILTERS)}."
        raise OptionError(f"There is no prefilter {method!r}.{hint}")
    allowed = list(inspect.signature(PREFILTERS[method]).parameters)[1:]
    if unknown := [option for option in options if option not in allowed]:
        raise OptionError(f"The prefilter {method!r} has no option {unknown[0]!r}. It takes {', '.join(allowed)}.")
    return PREFILTERS[method](count, **options)
