"""Values as strict JSON holds them."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

Json: TypeAlias = Any  # what the json module reads and writes, whose shape it cannot type


def plain(value: object) -> Json:
    """No NumPy types, and null for what is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
