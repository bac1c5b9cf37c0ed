"""What one update knows: x, g, the box, the loss and the caller's goal."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.box import Box
from adagb2_jax.box.alignment import has_masked_parts
from adagb2_jax.contract import Goal, Request
from adagb2_jax.replicas import Replicas
from adagb2_jax.vectors.packing import Packing
from adagb2_jax.vectors.trees import Tree, same_structure, widen

_TRAIN_STATE_RECIPE = """
    updates, opt_state = state.tx.update(grads, state.opt_state, state.params, value_fn=loss)
    params = optax.apply_updates(state.params, updates)
    state = state.replace(step=state.step + 1, params=params, opt_state=opt_state)"""

_MASKED_RECIPE = """\
{name} failed on parameters that optax.masked or optax.partition has cut down to one group: \
the other leaves are optax.MaskedNode(). ab.steer works here as it is. Any other optimizer needs \
the whole tree. Put them back before calling the loss:

    def {name}(group):
        is_hidden = lambda node: isinstance(node, optax.MaskedNode)
        fill = lambda node, whole: whole if is_hidden(node) else node
        return loss(jax.tree.map(fill, group, params, is_leaf=is_hidden), batch)"""

_UNFILLED = (
    "Nothing was given for: {names}. To receive the args of minimize or monte_carlo, write *args "
    "in that place. In a loop of your own, pass each to update as a keyword of that name."
)


@dataclasses.dataclass(frozen=True)
class Point:
    """The iterate x_k and all that `update` knows there.

    Attributes:
        params: x_k, in its own dtypes.
        grads: g_k, in working dtypes (float32, or float64 for a float64 leaf).
        box: the feasible box.
        count: k.
        keywords: the extra keywords of `update`.
        request: what a driver has told `update`; None in a loop of the user's.
        packing: how the trees here are packed. It is the identity for a user's model or rule.
        packed_from: the point in the user's tree, if this one is packed.
        replicas: those over which `grads` and the keywords have been averaged.
        is_multiplied_once: whether B_k serves a single product, so that nothing is worth storing.
    """

    params: Tree
    grads: Tree
    box: Box
    count: jax.Array
    keywords: Mapping[str, Any]
    request: Request | None = None
    packing: Packing = dataclasses.field(default_factory=Packing)
    packed_from: "Point | None" = None
    replicas: Replicas = dataclasses.field(default_factory=Replicas)
    is_multiplied_once: bool = False

    def packed(self, packing: Packing) -> "Point":
        if packing.is_identity:
            return self
        return dataclasses.replace(
            self,
            params=packing.pack(self.params),
            grads=packing.pack(self.grads),
            box=self.box.packed(packing),
            packing=packing,
            packed_from=self,
        )

    @property
    def unpacked(self) -> "Point":
        """The point in the user's tree."""
        return self.packed_from or self

    def move(self, step: Tree) -> Tree:
        """The point in the box that `step` leads to, rounded as the next iterate would be."""
        return self.box.move(self.params, step)

    def value_fn(self, needed_by: str) -> Callable[[Tree], jax.Array]:
        """The user's loss as a function of the parameters; raises if `update` was given none."""
        if self.packed_from is not None:
            on_tree = self.packed_from.value_fn(needed_by)
            return lambda packed: on_tree(self.packing.unpack(packed))
        value_fn = self.keywords.get("value_fn")
        if not callable(value_fn):
            raise ValueError(
                f"{needed_by} needs the loss. Call update(grads, state, params, "
                "value_fn=lambda p: loss(p, batch)). If your framework forwards no keywords "
                "(flax's TrainState, numpyro), use ab.steer, or a model that needs none, such as "
                "curvature.lbfgs() or curvature.barzilai_borwein(), or call update yourself:\n"
                + _TRAIN_STATE_RECIPE
            )
        # As in optax's line searches, value_fn may name keywords of `update`.
        loss = self.explain_masking(bind(value_fn, 1, self.keywords), "value_fn")

        def checked(params: Tree) -> jax.Array:
            value = loss(params)
            check_scalar_loss(value, "value_fn")
            return value

        return checked

    def loss_gradient(self, needed_by: str) -> tuple[Tree, int]:
        """The gradient of `value_fn` at x_k, and the evaluations that it took.

        It differs from `grads` when an earlier member of a chain has clipped or averaged those.
        By optax's convention the `grad` keyword holds it.
        """
        if self.packed_from is not None:
            gradient, evaluations = self.packed_from.loss_gradient(needed_by)
            return self.packing.pack(gradient), evaluations
        given = self.keywords.get("grad")
        if given is not None and same_structure(given, self.params):
            return widen(given, self.params), 0
        return widen(jax.grad(self.value_fn(needed_by))(self.params)), 1

    @property
    def goal(self) -> Goal | None:
        """What `minimize` is after; None in any other loop."""
        return None if self.request is None else self.request.goal

    def keyword(self, name: str) -> Any:
        """A keyword of `update`, or the drivers' `args` or `key`; else None."""
        return self._all_keywords().get(name)

    def bind(self, function: Callable[..., Any], positional: int) -> Callable[..., Any]:
        """Gives `function` each `keyword` that it names after its first `positional` arguments."""
        return bind(function, positional, self._all_keywords())

    def explain_masking(self, function: Callable[[Tree], Any], name: str) -> Callable[[Tree], Any]:
        """`function`, with the cure attached if it fails because a mask hides some parameters."""
        if not has_masked_parts(self.params):
            return function

        def explained(params: Tree) -> Any:
            try:
                return function(params)
            except (TypeError, ValueError, AttributeError, LookupError) as error:
                raise ValueError(_MASKED_RECIPE.format(name=name)) from error

        return explained

    def _all_keywords(self) -> Mapping[str, Any]:
        if self.request is None:
            return self.keywords
        return {"args": self.request.args, "key": self.request.key, **self.keywords}


def check_scalar_loss(value: Any, name: str) -> None:
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"{name} must return the scalar loss alone, but returned a {type(value).__name__}. "
            "For a loss with auxiliary outputs, give minimize has_aux=True; elsewhere wrap it: "
            "lambda p, *args: loss(p, *args)[0]."
        )
    if value is None or jnp.shape(value) != ():
        found = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(
            f"{name} must return a scalar loss, but returned {found}. "
            "Reduce it with jnp.sum or jnp.mean."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"{name} must return a real floating-point loss, got {jnp.result_type(value)}."
        )


def bind(
    function: Callable[..., Any], positional: int, keywords: Mapping[str, Any]
) -> Callable[..., Any]:
    """Fills the arguments that `function` names after the first few; `*args` takes `args`."""
    try:
        later = list(inspect.signature(function).parameters.values())[positional:]
    except (TypeError, ValueError):  # Some callables have no signature.
        return function
    by_name = [p for p in later if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    named = {p.name: keywords[p.name] for p in by_name if p.name in keywords}
    rest = keywords.get("args", ()) if later and later[0].kind == later[0].VAR_POSITIONAL else ()
    unfilled = [p.name for p in by_name if p.name not in named and p.default is p.empty]

    def bound(*first: Any) -> Any:
        try:
            return function(*first, *rest, **named)
        except TypeError as error:
            if unfilled:  # Not refused beforehand, since a decorator may supply them.
                error.add_note(_UNFILLED.format(names=", ".join(unfilled)))
            raise

    return bound
