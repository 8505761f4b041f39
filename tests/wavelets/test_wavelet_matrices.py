import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from lddr import OptionError, endpoint_filter, wavelet_matrices
from lddr.signals.wavelets.level import choose_level, level_tests


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("size", "level"), [(36, 1), (37, 3), (64, 4)])
def test_every_wavelet_agrees_with_pywavelets(size, level):
    window = np.random.default_rng(size).normal(size=size)
    for name in pywt.wavelist(kind="discrete"):
        matrices = wavelet_matrices(size, name, level)
        smooth, *details = pywt.wavedec(window, name, "constant", level)
        rebuilt = pywt.waverec([smooth, *map(np.zeros_like, details)], name, "constant")[:size]
        assert_allclose(matrices.analysis @ window, np.concatenate([smooth, *details]), atol=1e-10, err_msg=name)
        assert_allclose(matrices.lowpass @ window, rebuilt, atol=1e-10, err_msg=name)
        if name != "dmey":  # only an approximation of a wavelet
            assert_allclose(matrices.synthesis @ matrices.analysis, np.eye(size), atol=1e-8, err_msg=name)


@pytest.mark.parametrize("wavelet", ["haar", "db6", "sym4", "bior2.2"])
@pytest.mark.parametrize("level", [1, 4])
def test_the_endpoint_filter_is_the_fixed_point_of_the_iteration(wavelet, level):
    window, lowpass = np.random.default_rng(0).normal(size=36), wavelet_matrices(36, wavelet, level).lowpass
    outputs = []
    for shift in range(1, 13):
        output = window[-1]
        for _ in range(600):
            output = lowpass[35 - shift] @ np.r_[window[shift:], np.full(shift, output)]
        outputs.append(output)
    assert endpoint_filter(36, 12, wavelet, level) @ window == pytest.approx(np.mean(outputs), abs=1e-9)


def test_noise_gain_and_lag_by_level():
    filters = np.array([endpoint_filter(64, 20, "db6", level) for level in (1, 2, 3, 4)])
    assert_allclose((filters**2).sum(axis=1), [0.611, 0.360, 0.194, 0.099], atol=1e-3)
    assert_allclose(filters @ np.arange(63, -1, -1), [0.23, 0.66, 1.56, 3.34], atol=0.01)


def test_the_level_stops_short_of_the_signal_and_measures_the_noise():
    tests = level_tests(np.array([wavelet_matrices(64, "db6", level).lowpass for level in (1, 2, 3, 4)]))
    noise = 0.5 * np.random.default_rng(0).normal(size=(200, 64))
    for signal, expected in ((0, 3), (np.sin(np.arange(64) * np.pi / 7), 1)):
        levels, sigmas = np.array([choose_level(window, tests) for window in noise + signal]).T
        assert np.mean(levels == expected) > 0.75
        assert sigmas.mean() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, 1), "length"), ((10**6, 1), "length"), ((36, 36), "translations"), ((36, 12, "db6", 0), "level")],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(OptionError, match=message):
        endpoint_filter(*arguments)
