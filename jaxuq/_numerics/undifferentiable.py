"""Refusing a derivative that autodiff would get wrong."""

from typing import Any

import jax


def undifferentiable(values: Any, message: str) -> Any:
    """The same values, which raise with this message if they are differentiated."""

    @jax.custom_jvp
    def identity(values: Any) -> Any:
        return values

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(message)

    return identity(values)


def first_order(values: Any, message: str) -> Any:
    """The same values, which raise with this message if they are differentiated twice."""
    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(lambda x, change: (undifferentiable(x[0], message), change[0]))
    return identity(values)
