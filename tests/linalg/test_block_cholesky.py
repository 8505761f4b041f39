"""The block Cholesky factor, against numpy on the whole matrix."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from lddr.linalg.block_cholesky import BlockCholesky, BlockPattern

SIZE = 3
GRAPHS = {
    "one block": (1, []),
    "apart": (4, [(0, 3)]),
    "chain": (6, [(i, i + 1) for i in range(5)]),
    "star": (6, [(2, i) for i in (0, 1, 3, 4, 5)]),
    "ring": (7, [(i, (i + 1) % 7) for i in range(7)]),
    "grid": (16, [(i, i + 1) for i in range(16) if i % 4 < 3] + [(i, i + 4) for i in range(12)]),
    "full": (5, [(i, k) for i in range(5) for k in range(i)]),
    "random": (14, [(i, k) for i, k in np.random.default_rng(0).integers(14, size=(24, 2)).tolist() if i != k]),
}


def laid_out(count, links, whole):
    rows, columns = np.array([*links, *((i, i) for i in range(count))]).T
    pattern = BlockPattern(csr_array((np.ones(len(rows)), (rows, columns)), (count, count)))
    return pattern, blocks_of(pattern, whole)


def blocks_of(pattern, whole):
    count = len(pattern.order)
    rows, columns = pattern.order[pattern.rows], pattern.order[np.repeat(np.arange(count), np.diff(pattern.starts))]
    assert pattern.places(rows, columns).tolist() == list(range(pattern.count))
    return whole.reshape(count, SIZE, count, SIZE)[rows, :, columns]


def random_matrix(count, links):
    """No block off the diagonal is symmetric, so one that is transposed by mistake shows."""
    rng, whole = np.random.default_rng(count), 0.1 * np.eye(count * SIZE)
    for link in [*links, *((i,) for i in range(count))]:
        loads = np.zeros((count, SIZE, SIZE))
        loads[list(link)] = rng.standard_normal((len(link), SIZE, SIZE))
        whole += loads.reshape(-1, SIZE) @ loads.reshape(-1, SIZE).T
    return whole


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("decades", [0, 8], ids=["alike", "in any units"])
def test_it_solves_and_inverts_as_numpy_does(graph, decades):
    (count, links), rng = GRAPHS[graph], np.random.default_rng(1)
    whole, right = random_matrix(count, links), rng.standard_normal(count * SIZE)
    units = 10 ** rng.uniform(-decades, decades, count * SIZE)
    pattern, blocks = laid_out(count, links, whole * np.outer(units, units))
    given = blocks.copy()
    factor = BlockCholesky(pattern, blocks)

    assert (blocks == given).all()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1] + 2 * np.log(units).sum())
    solution = factor.solve((right * units).reshape(count, SIZE)).ravel() * units
    np.testing.assert_allclose(solution, np.linalg.solve(whole, right), atol=1e-9)
    inverse = factor.selected_inverse() * blocks_of(pattern, np.outer(units, units))
    np.testing.assert_allclose(inverse, blocks_of(pattern, np.linalg.inv(whole)), atol=1e-9)


@pytest.mark.parametrize("graph", GRAPHS)
def test_whitening_a_few_blocks_gives_their_products_under_the_inverse(graph):
    (count, links), rng = GRAPHS[graph], np.random.default_rng(2)
    whole = random_matrix(count, links)
    factor = BlockCholesky(*laid_out(count, links, whole))
    for row in range(count):
        columns, rows = np.zeros((count, SIZE, 2)), sorted({row, count // 2})
        columns[rows] = rng.standard_normal((len(rows), SIZE, 2))
        flat = columns.reshape(-1, 2).copy()
        whitened = np.vstack(list(factor.whiten({each: columns[each] for each in rows}).values()))
        np.testing.assert_allclose(whitened.T @ whitened, flat.T @ np.linalg.solve(whole, flat), atol=1e-9)
        assert (columns.reshape(-1, 2) == flat).all()


def test_a_tree_needs_no_further_blocks_and_a_ring_few():
    counts = {
        name: laid_out(*GRAPHS[name], random_matrix(*GRAPHS[name]))[0].count for name in ("chain", "star", "ring")
    }
    assert counts == {"chain": 6 + 5, "star": 6 + 5, "ring": 7 + 7 + 4}


def test_a_matrix_that_only_rounding_has_spoilt_is_factored_and_an_indefinite_one_is_refused():
    repeated = np.kron(np.ones((2, 2)), np.eye(SIZE))
    solution = BlockCholesky(*laid_out(2, [(0, 1)], repeated)).solve(np.ones((2, SIZE)))
    np.testing.assert_allclose(repeated @ solution.ravel(), 1)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        BlockCholesky(*laid_out(2, [(0, 1)], repeated - 0.01 * np.eye(2 * SIZE)))
