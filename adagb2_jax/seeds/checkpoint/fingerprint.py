"""What tells one experiment from another, by named parts, so that a refusal can name the part."""

from typing import Any, NamedTuple

import jax
import numpy as np

from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import iteration
from adagb2_jax.problem.variables import as_start
from adagb2_jax.seeds.checkpoint import environment, inputs, probes
from adagb2_jax.seeds.checkpoint.inputs import Input
from adagb2_jax.seeds.checkpoint.probes import Probe
from adagb2_jax.seeds.checkpoint.programs import Facts
from adagb2_jax.seeds.checkpoint.readings import Reading, sketch
from adagb2_jax.seeds.ensemble import Ensemble
from adagb2_jax.vectors import trees


class Fingerprint(NamedTuple):
    """Inputs and constants must agree to the bit only within one environment."""

    environment: environment.Stamp
    inputs: dict[str, Input]
    probes: dict[str, Probe]

    @classmethod
    def of_inputs(cls, ensemble: Ensemble) -> "Fingerprint":
        """The part that compiles nothing. Every process must call this."""
        problem, x0 = ensemble.problem, ensemble.problem.x0
        given = {
            **({"x0": Input("function")} if x0 is None else inputs.of_tree("x0", x0)),
            **inputs.of_bound("lower", problem.box.lower, -np.inf),
            **inputs.of_bound("upper", problem.box.upper, np.inf),
            **inputs.of_tree("args", problem.args),
        }
        return cls(environment.stamp(ensemble.placement), given, {})

    def with_probes(self, ensemble: Ensemble, starts: iteration.Run) -> "Fingerprint":
        """`starts` are all seeds at step 0, on the host. Every process must call this."""
        problem, found = ensemble.problem, {}
        x, draw = jax.tree.map(lambda rows: rows[0], (starts.x, starts.draw))
        if ensemble.problem.x0 is None:
            found["x0"] = _of_starts(problem.code.extras.draw_start, starts)
        else:
            x = ensemble.problem.x0  # Split over the mesh as it is in the run.
        found["fun"] = probes.of_loss(problem, x)
        found["optimizer"] = probes.of_optimizer(problem, x, draw)
        for name, _ in problem.code.extras.metrics:
            found[f"metrics[{name!r}]"] = probes.of_metric(problem, x, name)
        # Tracing may have imported more libraries.
        return Fingerprint(environment.stamp(ensemble.placement), self.inputs, found)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Fingerprint":
        return cls(
            stored["environment"],
            {name: Input(*fields) for name, fields in stored["inputs"].items()},
            {name: Probe(Reading(*pair), rest) for name, (pair, rest) in stored["probes"].items()},
        )

    def changes_since(self, saved: "Fingerprint") -> list[str]:
        """The parts that differ, without those that differ only in consequence."""
        exactly = environment.is_same(self.environment, saved.environment)
        absent = Input("absent")
        changed = [
            name
            for name in self.inputs | saved.inputs
            if not self.inputs.get(name, absent).agrees_with(
                saved.inputs.get(name, absent), exactly
            )
        ]
        if changed:
            return changed
        for name, probe in self.probes.items():
            if not probe.reading.agrees_with(saved.probes[name].reading):
                changed.append(name)
            elif exactly and probe.constants != saved.probes[name].constants:
                changed.append(f"{name} (a number in its code, or an array that it closes over)")
            if name == "x0" and changed:  # Every other probe is made near the start.
                break
        return changed


def _of_starts(draw_start: Any, starts: iteration.Run) -> Probe:
    key = wrap_key(starts.key_data[0])
    facts = Facts.of(jax.make_jaxpr(lambda key: as_start(draw_start(key)))(key))
    tolerance = probes.tolerance(max(facts.resolution, trees.resolution(starts.x)))
    reading = sketch(jax.tree.leaves(starts.x), tolerance)
    return Probe(reading, facts.constants)
