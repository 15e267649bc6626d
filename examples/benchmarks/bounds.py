"""The cost of bounds on a bar with a modulus for each element, in runs of the model."""

from collections.abc import Callable

import jax
import numpy as np
from timing import against, parser, race, start

import jaxuq as uq

CALLS = 20


def repeated(function: Callable, *arguments: object) -> Callable:
    """Several calls in a row, since one is too short to time."""
    return lambda: [jax.block_until_ready(function(*arguments)) for _ in range(CALLS)][
        -1
    ]


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    n, repeats = (50, 2) if options.quick else (1000, 50)
    lengths, nominal = np.full(n, 16 / n), np.full(n, 1e7)

    def model(modulus: jax.Array) -> jax.Array:
        return uq.models.bar_frequency(modulus, 2.59e-4, lengths)

    def enclose(nominal: jax.Array, **settings: object) -> tuple:
        result = uq.bounds(model, nominal, 1e5, **settings)
        return result.lower, result.upper, result.nonlinear

    compiled, on_device = jax.jit(model), jax.device_put(nominal)
    cases = {
        "both under jit": (compiled, jax.jit(enclose), on_device),
        "both under jit, confirm=False": (
            compiled,
            jax.jit(lambda x: enclose(x, confirm=False)),
            on_device,
        ),
        "both called plainly": (model, enclose, nominal),
    }
    print(f"Autodiff on {n} elements, against one run of the model")
    for name, (one, bound, x) in cases.items():
        run, found = race(repeated(one, x), repeated(bound, x), repeats=repeats)
        print(
            f"  {name:30} {1e6 * run.warm / CALLS:6.0f} µs {1e6 * found.warm / CALLS:6.0f} µs",
            against(found.warm / run.warm, 5, at_most=True),
        )

    # The frequency rises with every modulus, so its true range is that of a uniform bar.
    print(f"\nTrue range  [{model(nominal - 1e5):.2f}, {model(nominal + 1e5):.2f}] Hz")
    print(f"Autodiff    [{found.result[0]:.2f}, {found.result[1]:.2f}] Hz")

    def by_loop() -> float:
        centre = float(compiled(nominal))
        points = nominal + 1e5 * np.eye(n)
        return centre + sum(abs(float(compiled(x)) - centre) for x in points)

    loop, batch = race(
        by_loop, lambda: enclose(nominal, method=uq.OneAtATime()), repeats=3
    )
    print(
        f"OneAtATime  [{batch.result[0]:.2f}, {batch.result[1]:.2f}] Hz, "
        f"{loop.warm / batch.warm:.2f}x the speed of a loop over the compiled model"
    )


if __name__ == "__main__":
    main()
