"""What balances determine and check, against dense ranks."""

import numpy as np
from scipy.linalg import null_space
from small_plants import plant, split, tank

from lddr.model.structure import classify, independent_balances


def random_network(random, scale):
    matrix = random.choice([-1, 0, 0, 0, 1], (5, 8)).astype(float)
    matrix = matrix[matrix.any(axis=1)]
    matrix = np.vstack([matrix, 2 * matrix[0] + matrix[-1]])
    measured, units = random.random(8) < 0.6, scale ** random.integers(-1, 2, 8).astype(float)
    variables = {f"f{n}": f"measured = {str(flag).lower()}" for n, flag in enumerate(measured)}
    sums = [" + ".join(f"{value} * f{n}" for n, value in enumerate(row * units) if value) for row in matrix]
    return plant(variables, {f"b{n}": f"{text} = 0" for n, text in enumerate(sums)}), matrix, measured


def test_classes_agree_with_null_spaces_in_any_units():
    random = np.random.default_rng(0)
    for scale in [1.0, 1e6] * 40:
        model, matrix, measured = random_network(random, scale)
        structure = classify(model.linear, measured)
        free = np.abs(null_space(matrix[:, ~measured])).sum(axis=1) > 1e-9
        checked = np.abs(null_space(matrix[:, ~measured].T).T @ matrix[:, measured]).sum(axis=0) > 1e-9
        assert list(structure.undeterminable[~measured]) == list(free)
        assert list(structure.redundant[measured]) == list(checked)
        independent = independent_balances(model.linear)
        assert independent.sum() == np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(matrix[independent])


def test_the_notes_name_what_cannot_be_known():
    model = split(f2="measured = false", f3="measured = false")
    undeterminable, unchecked = classify(model.linear, model.measured).notes(model.names)
    assert undeterminable.endswith("f2, f3.")
    assert unchecked.endswith("f1.")


def test_an_unmeasured_level_keeps_its_unknown_start():
    model = tank(h="measured = false")
    assert list(classify(model.linear, model.measured).undeterminable) == [True, False, False]
