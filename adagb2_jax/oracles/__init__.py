"""Stochastic gradient oracles, for the drivers and for hand-written loops.

Pass an oracle to `minimize` or `monte_carlo` in place of `fun`. In a loop of your own:

>>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
>>> data = jnp.linspace(0.0, 4.0, 1000)
>>> oracle = ab.oracles.minibatch(lambda x, batch: jnp.mean((x - batch) ** 2), batch_size=32)
>>> tx = ab.adagb2(upper=1.0, curvature=ab.curvature.hessian())
>>> x = jnp.array(0.0)
>>> state, draw = tx.init(x), oracle.init(x)
>>> for key in jax.random.split(jax.random.key(0), 5):
...     value, grads, draw = oracle.sample(draw, x, key, data, upper=1.0)
...     updates, state = tx.update(grads, state, x, value_fn=oracle.value_fn(draw, x, data))
...     x = optax.apply_updates(x, updates)
>>> print(x.round(2), draw.num_samples)
1.0 160.0
"""

from adagb2_jax.oracles.adaptive import adaptive
from adagb2_jax.oracles.diagnose import Diagnosis, diagnose
from adagb2_jax.oracles.minibatch import minibatch
from adagb2_jax.oracles.noisy import noisy
from adagb2_jax.oracles.protocol import Draw, Oracle

__all__ = ["Diagnosis", "Draw", "Oracle", "adaptive", "diagnose", "minibatch", "noisy"]
