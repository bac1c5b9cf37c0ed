"""ADAGB2 for JAX: AdaGrad with bound constraints and second-order steps."""

from adagb2_jax import curvature, former_modules, oracles, steps, theory
from adagb2_jax.autotune import autotune
from adagb2_jax.box import by_path, criticality, project
from adagb2_jax.fitting.least_squares import Fit, least_squares
from adagb2_jax.optimizer import Adagb2State, adagb2
from adagb2_jax.problem import Status
from adagb2_jax.scipy_bridge.method import scipy_method
from adagb2_jax.seeds.analysis.runs import Runs
from adagb2_jax.seeds.analysis.study import Sweep
from adagb2_jax.seeds.monte_carlo import monte_carlo
from adagb2_jax.seeds.sweep import sweep
from adagb2_jax.solving.minimize import minimize
from adagb2_jax.solving.result import Result
from adagb2_jax.steer import averaged, steer

former_modules.register()

__version__ = "0.4.0"

__all__ = [
    "Adagb2State",
    "Fit",
    "Result",
    "Runs",
    "Status",
    "Sweep",
    "adagb2",
    "autotune",
    "averaged",
    "by_path",
    "criticality",
    "curvature",
    "least_squares",
    "minimize",
    "monte_carlo",
    "oracles",
    "project",
    "scipy_method",
    "steer",
    "steps",
    "sweep",
    "theory",
]
