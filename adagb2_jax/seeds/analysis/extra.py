"""The libraries that only the analysis of results needs, imported when they are first used."""

import importlib
from typing import Any


def require(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported. Install it "
            "with: pip install 'adagb2-jax[analysis]'"
        ) from error
