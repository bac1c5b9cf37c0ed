"""A model's files on the Hugging Face hub, which keeps them in its cache."""

from typing import Any

import huggingface_hub
import numpy as np
import safetensors.numpy
import tokenizers


def weights(name: str) -> dict[str, np.ndarray]:
    return safetensors.numpy.load_file(huggingface_hub.hf_hub_download(name, "model.safetensors"))


def tokenizer(name: str) -> Any:
    file = huggingface_hub.hf_hub_download(name, "tokenizer.json")
    return tokenizers.Tokenizer.from_file(file).compile()
