import math

import pytest

from lddr.live.spelling import Csv


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_row_keeps_its_digits_and_tells_a_blank_from_an_infinity(delimiter):
    line = Csv(delimiter).row([], 7, [0.1 + 0.2, math.nan, -math.inf, 1e-7, math.inf])
    assert line.decode() == delimiter.join(["7", "0.30000000000000004", "", "-inf", "1e-7", "inf\n"])
