import numpy as np
import pytest
from small_plants import noisy, split, table

import lddr


def test_it_is_the_textbook_filter_with_the_textbook_noise():
    data = noisy(table(np.arange(200), f1=10, f2=6, f3=4), 0.1)
    result = lddr.reconcile(split(), data, method="ewma")
    np.testing.assert_allclose(result.estimates, data.ewm(alpha=0.2, adjust=False).mean())
    np.testing.assert_allclose(result.std.iloc[-1], 0.1 * np.sqrt(0.2 / 1.8))


def test_a_blank_holds_the_value_and_a_longer_wait_forgets_more():
    data = table(np.arange(4), f1=[0, 0, np.nan, 3], f2=0, f3=0)
    assert lddr.reconcile(split(), data, method="ewma").estimates["f1"].tolist() == pytest.approx([0, 0, 0, 1])


@pytest.mark.parametrize("alpha", [1, -0.1, "high", [0.5, 0.5], None])
def test_a_bad_alpha_is_refused(alpha):
    with pytest.raises(lddr.OptionError, match="alpha"):
        lddr.Reconciler(split(), "ewma", alpha=alpha)
