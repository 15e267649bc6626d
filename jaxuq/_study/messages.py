"""What a running study tells its user, as text or as JSON. It does not import JAX."""

import json
import math
import re
import sys
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class NoAnswer(Exception):
    """Too many runs failed for there to be a result."""


def printable(text: str) -> str:
    """Text from files and solvers, which must not drive the terminal."""
    return _CONTROL.sub("\ufffd", text)


def say(message: str) -> None:
    """Tell the user something on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def as_json(fields: Any) -> str:
    """Strict JSON, with null for NaN and infinity."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(fields), indent=2)
