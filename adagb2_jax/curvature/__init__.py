"""Choices of B_k, the symmetric approximation of the Hessian, and the protocol for new ones."""

from adagb2_jax.curvature.barzilai_borwein import barzilai_borwein
from adagb2_jax.curvature.finite_difference import finite_difference
from adagb2_jax.curvature.gauss_newton import gauss_newton
from adagb2_jax.curvature.hessian import hessian
from adagb2_jax.curvature.lbfgs import lbfgs
from adagb2_jax.curvature.operator import operator
from adagb2_jax.curvature.protocol import Model, Operator
from adagb2_jax.curvature.sketch import sketch
from adagb2_jax.point import Point

__all__ = [
    "Model",
    "Operator",
    "Point",
    "barzilai_borwein",
    "finite_difference",
    "gauss_newton",
    "hessian",
    "lbfgs",
    "operator",
    "sketch",
]
