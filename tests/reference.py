"""Algorithm 2.1 in NumPy, formula by formula as the paper prints it. It shares no code with the
package, and none of its simplifications.
"""

import numpy as np


def first_order_step(x, g, w, lower, upper):
    """Step 1: (w_k, Delta_k, s^L)."""
    d = np.maximum(lower, np.minimum(x - g, upper)) - x
    w = np.sqrt(w**2 + d**2)
    delta = np.abs(d) / w
    ceiling = np.minimum(np.minimum(x - g, x + delta), upper)
    return w, delta, np.maximum(np.maximum(lower, x - delta), ceiling) - x


def gamma(g, linear_step, matrix):
    curvature = linear_step @ matrix @ linear_step
    return min(1.0, -(g @ linear_step) / curvature) if curvature > 0 else 1.0


def model(g, matrix, s):
    return g @ s + 0.5 * s @ matrix @ s


def iterates(gradient, hessian, start, lower, upper, varsigma, num_steps):
    """x_1, x_2, ... with s_k = s^Q, for gradient(x, k) and hessian(x)."""
    x, w, path = np.clip(start, lower, upper), np.full(len(start), np.sqrt(varsigma)), []
    for k in range(num_steps):
        g = gradient(x, k)
        w, _, linear_step = first_order_step(x, g, w, lower, upper)
        x = x + gamma(g, linear_step, hessian(x)) * linear_step
        path.append(x)
    return np.array(path)
