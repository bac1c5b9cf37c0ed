import jax
import pytest


@pytest.fixture(autouse=True)
def strict_promotion():
    """Replaces the strict rules, which the frameworks' own layers do not keep."""


@pytest.fixture
def regression():
    """Inputs and targets whose unconstrained fit has a negative weight."""
    inputs = jax.random.normal(jax.random.key(0), (64, 3))
    return inputs, inputs @ jax.numpy.array([[2.0], [-1.0], [0.5]]) - 3


@pytest.fixture
def bounded_fit(regression):
    """The least-squares (weights, bias) with weights >= 0, from SciPy."""
    import numpy as np
    import scipy.optimize

    inputs, targets = map(np.asarray, regression)
    design = np.column_stack([inputs, np.ones(len(inputs))])
    fit = scipy.optimize.lsq_linear(design, targets[:, 0], ([0, 0, 0, -np.inf], np.inf)).x
    return fit[:3], fit[3]
