"""When Newton's method says that it has converged."""

from dataclasses import dataclass

import numpy as np
import pytest

from hugetab.fitting.solvers.newton import maximise


@dataclass
class Stuck:
    """Its gradient promises a gain, and every step loses a little."""

    promised: float
    information_cost = 1.0

    def evaluate(self, beta):
        return -1e6 - 1e-6 * beta.any(), np.sqrt([self.promised])

    def information(self, beta):
        return np.eye(1)


@pytest.mark.parametrize(("promised", "converged"), [(1e-8, True), (1e-2, False)])
def test_a_gain_that_no_step_finds_is_a_failure_unless_rounding_hides_it(promised, converged):
    assert maximise(Stuck(promised), np.zeros(1)).converged is converged
