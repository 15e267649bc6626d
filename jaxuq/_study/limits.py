"""The `[[failure]]` entries of a study: limits on its outputs, fixed or random."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import require
from .._numerics.arrays import namespace
from .arithmetic import Expression, parse
from .messages import blaming
from .schema import Failure


@dataclasses.dataclass(frozen=True)
class Limits:
    """One requirement: it fails if the output is under `below`, or reaches `above`.

    Attributes:
        key: Where the study has it, as "failure" or "failure[1]".
        allowed: The largest probability of failure that is acceptable, if one is given.
    """

    key: str
    output: str
    below: Expression | None
    above: Expression | None
    allowed: float | None
    title: str | None
    unit: str | None

    @property
    def sides(self) -> dict[str, Expression]:
        """The limits that are given, by their keys."""
        both = {"below": self.below, "above": self.above}
        return {side: limit for side, limit in both.items() if limit is not None}

    @property
    def inputs(self) -> set[str]:
        """The inputs that its limits use."""
        return {name for limit in self.sides.values() for name in limit.inputs}

    @property
    def event(self) -> str:
        """What counts as failure, such as "f3 < 16000 Hz" or "mises >= 0.9 * fy"."""
        events = []
        for side, limit in self.sides.items():
            words = [self.output, "<" if side == "below" else ">=", limit.text]
            if limit.names and not limit.inputs:
                words += ["=", f"{limit({}):.6g}"]
            events.append(
                " ".join(words + [self.unit or ""] * (not limit.inputs)).strip()
            )
        return " or ".join(events)

    @property
    def name(self) -> str:
        return self.title or self.event

    def stated(self) -> dict[str, float | str | None]:
        """Each limit as a number, or as its text if it is random."""
        return {"below": None, "above": None} | {
            side: limit.text if limit.inputs else float(limit({}))
            for side, limit in self.sides.items()
        }

    def least_margin(self, values: Mapping[str, Any], y: Any) -> Any:
        """How far an output is on the safe side of its nearer limit, for these inputs."""
        margins = [
            y - limit(values) if side == "below" else limit(values) - y
            for side, limit in self.sides.items()
        ]
        return functools.reduce(namespace(margins).minimum, margins)

    def require_finite(self, values: Mapping[str, Float[np.ndarray, " n"]]) -> None:
        """Refuse a limit that has no value at one of these points, or hides the other."""
        for side, limit in self.sides.items():
            for row in np.flatnonzero(~np.isfinite(limit(values)))[:1]:
                at = ", ".join(
                    f"{n} = {values[n][row]:.4g}" for n in sorted(limit.inputs)
                )
                raise ValueError(
                    f"{self.key}.{side} is {limit.text!r}, which is not a finite number"
                    + (f" at {at}. Does a distribution reach too far?" if at else ".")
                )
        if self.below is not None and self.above is not None:
            require(
                np.any(self.below(values) < self.above(values)),
                f"{self.key}.below must be less than {self.key}.above, or every output "
                "fails.",
            )


def read_limits(
    key: str,
    section: Failure,
    inputs: Collection[str],
    constants: Mapping[str, float | str],
) -> Limits:
    """One `[[failure]]`, whose limits may use these inputs and constants."""

    def read(side: str, given: Any) -> Expression | None:
        if given is None:
            return None
        if isinstance(given, str):
            with blaming(f"{key}.{side}"):
                return parse(given, inputs, constants)
        require(
            type(given) in (int, float),
            f'{key}.{side} must be a number, or arithmetic in quotes such as "0.9 * fy", '
            f"got {given!r}.",
        )
        require(
            abs(given) <= np.finfo(float).max.item(),
            f"{key}.{side} is {given}, but it must be finite.",
        )
        return Expression(f"{given:.10g}", float(given))

    limits = Limits(
        key,
        section.output,
        read("below", section.below),
        read("above", section.above),
        section.allowed,
        section.name,
        section.unit,
    )
    if not limits.inputs:
        limits.require_finite({})
    return limits
