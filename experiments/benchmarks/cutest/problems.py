"""Two sets of CUTEst problems, as the sif2jax package transcribes them."""

import functools
import importlib
import importlib.util
import pathlib
import re
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

# The bound-constrained problems on which the defaults were developed.
_MAIN = """
AIRCRFTB BDEXP BIGGS3 BIGGS5 BOX2 BQP1VAR BQPGABIM BQPGASIM BRANIN CAMEL6 DEVGLA1B DEVGLA2B
DGOSPEC DIAGIQB DIAGIQE DIAGIQT DIAGNQB DIAGNQE DIAGNQT DIAGPQB DIAGPQE DIAGPQT EGGCRATEB
ELATVIDUB EXP2B EXPLIN EXPLIN2 FBRAINLS HADAMALS HART6 HATFLDA HATFLDB HATFLDC HS1 HS110 HS2
HS25 HS3 HS38 HS3MOD HS4 HS45 HS5 JUDGEB KOEBHELB LEVYMONT LEVYMONT10 LEVYMONT5 LEVYMONT6
LEVYMONT7 LEVYMONT8 LEVYMONT9 LOGROS NCVXBQP1 NCVXBQP2 NCVXBQP3 PALMER1 PALMER1A PALMER2
PALMER2A PALMER2B PALMER2E PALMER3 PALMER3A PALMER3B PALMER3E PALMER4 PALMER4B PALMER4E PALMER5B
PALMER6A PALMER6E PALMER7E PALMER8A PALMER8E PFIT1LS PFIT2LS PFIT3LS PFIT4LS PRICE4B QINGB
QUDLIN RAYBENDL S368 TORSION1 TORSION2 TORSION3 TORSION4 TORSION5 TORSION6 TORSIONA TORSIONB
TORSIONC TORSIOND TORSIONE TORSIONF TRIGON1B
"""

# Not used to choose any default: sif2jax's other bounded problems of at most 10,000 variables,
# and every third, by name, of its unconstrained ones of at most 200.
_HELD_OUT = """
CHARDIS0 OBSTCLAE OBSTCLAL OBSTCLBL OBSTCLBM OBSTCLBU AKIVA ARGLINB BARD BIGGS6 BROWNBS CHNRSNBM
CLIFF COOLHANSLS DENSCHNA DENSCHND DEVGLA1 DJTL EGGCRATE ERRINROS GAUSS1LS GAUSSIAN HAIRY
HATFLDFL HEART8LS HILBERTB HIMMELBH JUDGE LANCZOS1LS LSC1LS LUKSAN12LS LUKSAN15LS LUKSAN21LS
MGH09LS MGH17LS MISRA1BLS NELSONLS PALMER1C PALMER3C PALMER5D PALMER8C PRICE3 RAT42LS ROSZMAN1LS
SNAIL VANDANMSLS VESUVIOLS WAYSEA1
"""

SETS = {"main": _MAIN.split(), "held-out": _HELD_OUT.split()}
_FAMILIES = ("_bounded_minimisation", "_quadratic_problems", "_unconstrained_minimisation")


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def load(name: str) -> Problem:
    """The problem with its start projected. Enable float64 first."""
    source = getattr(importlib.import_module(_modules()[name]), name)()
    x0 = np.asarray(source.y0, float)
    bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.asarray(bound, float), x0.shape) for bound in bounds)
    args = source.args
    return Problem(name, lambda x: source.objective(x, args), x0.clip(lower, upper), lower, upper)


@functools.cache
def _modules() -> dict[str, str]:
    """The module of each problem. `import sif2jax` builds all of its problems, which takes minutes,
    so its packages are entered as empty ones and only the modules in use are run.
    """
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise SystemExit('This benchmark needs sif2jax: pip install ".[benchmarks]"')
    root = pathlib.Path(spec.origin).parent
    families = [root / "cutest" / family for family in _FAMILIES]

    def dotted(path: pathlib.Path) -> str:
        return ".".join(path.relative_to(root.parent).with_suffix("").parts)

    for folder in (root, root / "cutest", *families):
        package = sys.modules[dotted(folder)] = types.ModuleType(dotted(folder))
        package.__path__ = [str(folder)]
    return {
        name: dotted(file)
        for folder in reversed(families)
        for file in sorted(folder.glob("*.py"))
        for name in re.findall(r"^class (\w+)", file.read_text(), re.MULTILINE)
    }
