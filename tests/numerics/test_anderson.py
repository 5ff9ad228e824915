import numpy as np
from support import assert_close, gaussian, unitary

from cvxpsdp.numerics.anderson import Anderson


def test_a_linear_iteration_ends_in_as_many_steps_as_it_has_unknowns(rng):
    Q, b = unitary(rng, 5), gaussian(rng, 5)
    H = (Q * np.geomspace(0.05, 1, 5)) @ Q.T
    memory, x = Anderson(8), np.zeros(5)
    for _ in range(8):
        memory.remember(b - H @ x, x)
        x = sum(memory.mixed())
    assert_close(x, np.linalg.solve(H, b), 1e-6)


def test_a_step_that_grows_is_dropped_with_the_memory():
    memory = Anderson(4)
    for length, is_kept in ((3.0, True), (2.0, True), (2.5, False)):
        assert memory.remember(np.array([length, 0]), np.array([0, length])) == is_kept
    np.testing.assert_array_equal(memory.mixed(), [[2, 0], [0, 2]])


def test_a_step_of_zero_takes_all_the_weight():
    memory = Anderson(3)
    memory.remember(np.ones(2), np.array([5.0, 5.0]))
    memory.remember(np.zeros(2), np.array([1.0, 2.0]))
    np.testing.assert_allclose(memory.mixed()[1], [1, 2])
