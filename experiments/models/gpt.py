"""GPT-2, with optional low-rank adapters. Its layers have the names of the published weights."""

import functools
import pydoc_data.topics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util

from experiments.models import hub

DISTILGPT2 = "distilbert/distilgpt2"
_NORMAL = nn.initializers.normal(0.02)
_Dense = functools.partial(nn.Dense, kernel_init=_NORMAL)
_Norm = functools.partial(nn.LayerNorm, epsilon=1e-5)


class Block(nn.Module):
    heads: int
    rank: int

    @nn.compact
    def __call__(self, signal: jax.Array) -> jax.Array:
        width = signal.shape[-1]
        normed = _Norm(name="ln_1")(signal)
        qkv = _Dense(3 * width, name="attn.c_attn")(normed)
        if self.rank:
            narrow = nn.Dense(self.rank, False, name="lora_a")(normed)
            qkv += nn.Dense(3 * width, False, kernel_init=nn.initializers.zeros, name="lora_b")(
                narrow
            )
        q, k, v = jnp.split(qkv.reshape(*signal.shape[:2], 3 * self.heads, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(signal.shape)
        signal += _Dense(width, name="attn.c_proj")(attended)
        hidden = nn.gelu(_Dense(4 * width, name="mlp.c_fc")(_Norm(name="ln_2")(signal)))
        return signal + _Dense(width, name="mlp.c_proj")(hidden)


class Gpt(nn.Module):
    """The defaults are distilgpt2's. `rank` is that of the adapters on attention; 0 has none."""

    symbols: int
    positions: int
    width: int = 768
    layers: int = 6
    heads: int = 12
    rank: int = 0

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        table = nn.Embed(self.symbols, self.width, embedding_init=_NORMAL, name="wte")
        places = nn.Embed(self.positions, self.width, embedding_init=_NORMAL, name="wpe")
        signal = table(tokens) + places(jnp.arange(tokens.shape[1]))
        for index in range(self.layers):
            signal = Block(self.heads, self.rank, name=f"h.{index}")(signal)
        return table.attend(_Norm(name="ln_f")(signal))

    def loss(self, params: Any, windows: jax.Array) -> jax.Array:
        """The mean cross-entropy of each token after a window's first."""
        logits = jnp.asarray(self.apply({"params": params}, windows[:, :-1]))
        return optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:]).mean()

    def drawn(self, seed: Any) -> Any:
        return jax.jit(self.init)(jax.random.key(seed), jnp.zeros((1, 1), int))["params"]

    def loaded(self, published: Mapping[str, np.ndarray]) -> Any:
        """The parameters that the published weights fill, which are all but the adapters."""
        names = traverse_util.flatten_dict(jax.eval_shape(lambda: self.drawn(0)))
        return traverse_util.unflatten_dict(
            {
                (*layer, kind): published[
                    ".".join(["transformer", *layer, "bias" if kind == "bias" else "weight"])
                ]
                for *layer, kind in names
                if not layer[-1].startswith("lora")
            }
        )


class Pretrained(NamedTuple):
    model: Gpt
    params: Any
    windows: list[np.ndarray]


def distilgpt2(texts: Sequence[str], length: int) -> Pretrained:
    """distilgpt2 with only the tokens that occur in `texts`, and each text in windows.

    Its other tokens would double the cost of a step on a CPU.
    """
    tokenizer, published = hub.tokenizer(DISTILGPT2), hub.weights(DISTILGPT2)
    whole = Gpt(*(len(published[f"transformer.{table}.weight"]) for table in ("wte", "wpe")))
    params = whole.loaded(published)

    prompt = jnp.array([tokenizer.encode("The president of the United States of").ids])
    guess = tokenizer.decode(
        [int(jax.jit(whole.apply)({"params": params}, prompt)[0, -1].argmax())]
    )
    if guess != " America":
        raise RuntimeError(f"{DISTILGPT2} was loaded wrongly: the United States of{guess}?")

    encoded = [np.array(tokenizer.encode(text).ids) for text in texts]
    kept = np.unique(np.concatenate(encoded))
    params["wte"]["embedding"] = params["wte"]["embedding"][kept]
    params["wpe"]["embedding"] = params["wpe"]["embedding"][:length]
    windows = [windows_of(np.searchsorted(kept, tokens), length) for tokens in encoded]
    return Pretrained(Gpt(len(kept), length), params, windows)


def python_reference() -> str:
    """The language reference that Python ships for `help`, with each paragraph once."""
    paragraphs = "\n\n".join(pydoc_data.topics.topics.values()).split("\n\n")
    return "\n".join(dict.fromkeys(" ".join(paragraph.split()) for paragraph in paragraphs))


def windows_of(tokens: np.ndarray, length: int) -> np.ndarray:
    """Rows of `length` + 1 tokens that do not overlap, in a fixed random order."""
    rows = tokens[: len(tokens) // (length + 1) * (length + 1)].reshape(-1, length + 1)
    return np.random.default_rng(0).permutation(rows)
