"""What is asked of the runs, checked once for `assess`, `suggest` and `run_study`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._convergence.orders import Orders, OrdersLike, as_orders, order_of_each
from .._errors import (
    Numbers,
    as_confidence,
    as_real,
    is_traced,
    listing,
    require,
    require_float64,
)
from .._inputs.inputs import Inputs, require_inputs, require_order
from .._runs.meshes import size_count
from .._runs.runs import Runs, require_usable
from .._sampling.bits import require_key
from .._sampling.generator import generator
from .._surrogates.process.gaussian_process import MOST_INPUTS
from .draws import DRAWS
from .limit_function import count_entries
from .requirements import (
    MOST_OUTPUTS,
    MOST_REQUIREMENTS,
    LimitFunction,
    Margin,
    Requirement,
    Threshold,
    stated_requirements,
)
from .space import Space

# Derived: a higher level would rest on fewer than three draws in each tail.
_MOST_CONFIDENCE = 0.995


class Question(NamedTuple):
    """The inputs, the requirements and the settings of an assessment.

    Attributes:
        asker: The public function that asks, for messages.
        failed_values: The outputs that stand for a failed solve, or None to look for them.
        outputs: The number of outputs that the limits are for, if they say.
    """

    asker: str
    inputs: Inputs
    space: Space
    requirements: tuple[Requirement, ...]
    order: Orders
    confidence: float
    key: Array
    failed_values: tuple[float, ...] | None
    outputs: int | None = None

    @classmethod
    def of(
        cls,
        asker: str,
        inputs: Inputs,
        requirements: Sequence[Requirement],
        *,
        solver_inputs: Sequence[str] | None = None,
        order: OrdersLike = None,
        confidence: float = 0.95,
        key: Array,
        failed_values: Sequence[float] | None = None,
    ) -> "Question":
        """Check the arguments. `solver_inputs` names the inputs that the solver sees."""
        require_float64(asker)
        require_inputs(inputs)
        require_key(key)
        confidence = as_confidence(confidence)
        require(
            confidence <= _MOST_CONFIDENCE,
            f"confidence must be at most {_MOST_CONFIDENCE}: it rests on {DRAWS} draws.",
        )
        _require_concrete(asker, inputs, key)
        require(
            len(inputs) <= MOST_INPUTS, f"{asker} takes at most {MOST_INPUTS} inputs."
        )
        require(
            len(requirements) <= MOST_REQUIREMENTS,
            f"{asker} takes at most {MOST_REQUIREMENTS} requirements.",
        )
        markers = None
        if failed_values is not None:
            markers = tuple(np.ravel(as_real(failed_values, "failed_values")).tolist())
        space, orders = Space.of(inputs, solver_inputs), as_orders(order)
        require(
            not space.discrete.all(),
            f"{asker} needs an input of the solver that is not discrete. Otherwise, run each "
            "combination of values on three meshes, and use extrapolate.",
        )
        return cls(
            asker, inputs, space, tuple(requirements), orders, confidence, key, markers
        )

    @classmethod
    def asked(
        cls,
        asker: str,
        inputs: Inputs,
        below: Numbers | None,
        above: Numbers | None,
        limit_state: LimitFunction | None,
        seen: Sequence[str] | None,
        **settings: Any,
    ) -> "Question":
        """The same from a public call. `seen` names the solver's inputs, if they are named."""
        require_inputs(inputs)
        requirements, outputs = stated_requirements(asker, below, above, limit_state)
        if seen is not None and not set(seen) < set(inputs.names):
            seen = None  # Whether they are the inputs is checked with the runs.
        if seen is not None:
            lacking = [name for name in inputs.names if name not in seen]
            require(
                limit_state is not None,
                f"Neither the solver nor a limit uses {listing(lacking)}. Remove that from "
                "inputs, or use it in limit_state.",
            )
        question = cls.of(asker, inputs, requirements, solver_inputs=seen, **settings)
        return question._replace(outputs=outputs)

    @property
    def solver_inputs(self) -> Inputs:
        """The inputs that the solver sees."""
        return self.inputs.select(self.space.names) if self.space.joint else self.inputs

    def each_requirement(self, shape: tuple[int, ...]) -> list[Requirement]:
        """The requirements, each with a name, for a solver whose output has this shape."""
        count = int(np.prod(shape))
        require(
            count <= MOST_OUTPUTS,
            f"{self.asker} takes at most {MOST_OUTPUTS} outputs, but the solver gave {count}.",
        )
        require(
            self.outputs in (None, count),
            f"The solver gave {count} output{'s' * (count > 1)}, but below and above must "
            f"hold one limit for each, infinite for none; got {self.outputs}."
            + " The result's .curve() gives other thresholds."
            * (count == 1),
        )
        each: list[Requirement] = []
        for one in self.requirements:
            if isinstance(one, Threshold):
                symbol = f"y[{one.output}]" if count > 1 else "y"
                each.append(one._replace(name=one.name or one.event(symbol)))
            elif one.entry is not None:
                each.append(one._replace(name=one.name or "g < 0"))
            else:
                entries = count_entries(one.function, len(self.inputs), shape)
                names = [
                    f"g[{i}] < 0" if entries > 1 else "g < 0" for i in range(entries)
                ]
                each += [Margin(one.function, i, name) for i, name in enumerate(names)]
        return each

    def checked_runs(self, runs: Runs) -> Runs:
        """Finite runs that suit the question, with names."""
        require_usable(runs)
        _require_concrete(self.asker, runs)
        return self.named(runs)

    def named(self, runs: Runs) -> Runs:
        """The runs with the inputs' names, once their shapes are checked."""
        d = self.space.dimension
        require(
            runs.x.shape[1] == d,
            f"The runs have {runs.x.shape[1]} inputs, but inputs has {d}. If only a limit "
            "uses some, give Runs the names of the others.",
        )
        require_order(runs.names, self.solver_inputs)
        self.each_requirement(runs.y.shape[1:])
        order_of_each(self.order, size_count(runs))
        runs = runs.replace(names=runs.names or self.space.names)
        return runs.output(0) if self.outputs == 1 else runs

    def generator(self, *purpose: int) -> np.random.Generator:
        """Random numbers on the host, which depend only on the key and the purpose."""
        return generator(self.key, *purpose)


def _require_concrete(name: str, *values: Any) -> None:
    require(
        not is_traced(values),
        f"{name} cannot run under jit, vmap or grad. Use fit and failure_probability there.",
    )
