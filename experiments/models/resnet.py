"""ResNet-18 with fixed batch statistics. Its layers have the names of the published weights."""

import functools
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from flax import traverse_util

from experiments.models import hub

RESNET18 = "timm/resnet18.a1_in1k"
_MEAN, _DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
_ESPRESSO = 967
_PUBLISHED_NAMES = {"kernel": "weight", "scale": "weight", "mean": "running_mean"}
_PUBLISHED_NAMES |= {"var": "running_var", "bias": "bias"}
_Norm = functools.partial(nn.BatchNorm, use_running_average=True)


def _conv(width: int, side: int, stride: int, name: str) -> nn.Module:
    return nn.Conv(width, (side, side), stride, side // 2, use_bias=False, name=name)


class Block(nn.Module):
    width: int
    stride: int

    @nn.compact
    def __call__(self, signal: jax.Array) -> jax.Array:
        inner = nn.relu(_Norm(name="bn1")(_conv(self.width, 3, self.stride, "conv1")(signal)))
        inner = _Norm(name="bn2")(_conv(self.width, 3, 1, "conv2")(inner))
        if self.stride > 1:
            signal = _conv(self.width, 1, self.stride, "downsample.0")(signal)
            signal = _Norm(name="downsample.1")(signal)
        return nn.relu(signal + inner)


class ResNet(nn.Module):
    classes: int = 1000
    widths: tuple[int, ...] = (64, 128, 256, 512)

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        """From colour images with values in [0, 1] to logits."""
        signal = _conv(self.widths[0], 7, 2, "conv1")((images - _MEAN) / _DEVIATION)
        signal = nn.max_pool(nn.relu(_Norm(name="bn1")(signal)), (3, 3), (2, 2), [(1, 1)] * 2)
        for stage, width in enumerate(self.widths, 1):
            signal = Block(width, 1 if stage == 1 else 2, name=f"layer{stage}.0")(signal)
            signal = Block(width, 1, name=f"layer{stage}.1")(signal)
        return nn.Dense(self.classes, name="fc")(signal.mean(axis=(1, 2)))

    def loaded(self, published: Mapping[str, np.ndarray]) -> Any:
        """The variables, `params` and `batch_stats`. PyTorch has a kernel's outputs first."""

        def read(path: tuple[Any, ...], _: Any) -> np.ndarray:
            array = published[".".join([*path[1:-1], _PUBLISHED_NAMES[path[-1]]])]
            return array.transpose(2, 3, 1, 0) if array.ndim == 4 else array.T

        shapes = jax.eval_shape(self.init, jax.random.key(0), jnp.zeros((1, 32, 32, 3)))
        return traverse_util.path_aware_map(read, shapes)


def resnet18() -> Any:
    variables = ResNet().loaded(hub.weights(RESNET18))
    cup = jax.image.resize(skimage.data.coffee()[:, 100:500] / 255, (224, 224, 3), "linear")
    guess = int(jax.jit(ResNet().apply)(variables, cup[None]).argmax())
    if guess != _ESPRESSO:
        raise RuntimeError(
            f"{RESNET18} was loaded wrongly: it takes an espresso for class {guess}."
        )
    return variables
