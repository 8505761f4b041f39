import pandas as pd
import pytest

import lddr
from lddr.model.loading import parse_model
from lddr.systems import site


@pytest.mark.parametrize("day", [-0.2, 1.5], ids=["before the leak", "during it"])
def test_a_leak_keeps_its_onset_when_its_tanks_meter_is_out_for_a_while(day):
    """The meter's past is erased, and rows that are gone must not count as rows in which the tank leaked."""
    table, onset = site.record(27, seed=3)[0].loc["2026-04-14":], pd.Timestamp("2026-04-19")
    reconciler = lddr.Reconciler(parse_model(site.model_text().partition("[results]")[0], "works"))
    out = table.index.searchsorted(onset + pd.Timedelta(days=day))
    for row, (time, readings) in enumerate(zip(table.index, table.to_dict("records"), strict=True)):
        if row in (out, out + 7):
            (reconciler.take_out_of_service if row == out else reconciler.return_to_service)("south_out")
        reconciler.update(time, readings)
    (leak,) = reconciler.faults
    assert leak.location == "south_tank" and abs(leak.start - onset) < pd.Timedelta(hours=6)
    assert leak.amount == pytest.approx(site.LEAK * 24 * 9, rel=0.2)
