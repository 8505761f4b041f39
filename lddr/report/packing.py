"""A chart's arrays in few bytes, as page.js unpacks them."""

import base64
from typing import Any

import numpy as np
from numpy.typing import NDArray


def encoded(value: Any) -> Any:
    """What JSON can hold in place of `value`."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size and value.dtype.kind in "fM":
        return _packed_stamps(value) if value.dtype.kind == "M" else _packed_numbers(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _packed_numbers(values: NDArray[Any]) -> dict[str, Any]:
    """Single precision about the median keeps a small wobble on a large value."""
    finite = values[np.isfinite(values)]
    origin = float(np.sort(finite)[finite.size // 2]) if finite.size else 0.0
    fits = finite.size and 1e-20 < np.abs(finite).max() < 1e30
    return _packed((values - origin).astype("<f4" if fits else "<f8"), origin=origin, step=1)


def _packed_stamps(stamps: NDArray[Any]) -> dict[str, Any]:
    """As whole steps from the first, in milliseconds."""
    microseconds = stamps.astype("datetime64[us]").astype(np.int64)
    origin = int(microseconds.min())
    step = max(int(np.gcd.reduce(microseconds - origin)), 1)
    steps = (microseconds - origin) // step
    kind = "<u2" if steps.max() < 2**16 else "<u4" if steps.max() < 2**32 else "<f8"
    return _packed(steps.astype(kind), origin=origin / 1000, step=step / 1000, stamps=True)


def _packed(array: NDArray[Any], **fields: Any) -> dict[str, Any]:
    return {"packed": base64.b64encode(array.tobytes()).decode(), "kind": array.dtype.str[1:], **fields}
