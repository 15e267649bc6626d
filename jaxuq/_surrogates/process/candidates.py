"""Rival processes for one output, on several scales of the inputs and the output."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runs.runs import Runs
from .conditioning import (
    Frame,
    conditioned,
    expected_orders,
    plain_warps,
    scaled_sizes,
    spacing,
)
from .gaussian_process import GaussianProcess
from .mesh_error import MeshError
from .posterior import Learned, Posterior
from .regimes import classify, sort_runs
from .scales import InputScale, Warp, standardise
from .surface import ProcessSurface, coded_inputs
from .training import View, train


class Candidate(NamedTuple):
    """A fitted process, and minus its log posterior density."""

    loss: float
    ridged: bool
    surface: ProcessSurface


def fit_candidates(
    method: GaussianProcess,
    runs: Runs,
    scales: Sequence[InputScale | None],
    more_warps: Sequence[Warp],
    anchor: Float[np.ndarray, " d"],
    most_loss: float,
    jumps: bool,
) -> list[Candidate]:
    """Rival processes for one output, best first.

    Each takes one input scale and one warp, has one regime or, with `jumps`, two, and has
    a ridge or none. It is within `most_loss` of the best that is alike in the last. The mesh
    error is weighed most carefully at the inputs `anchor`.
    """
    x, y, t = np.asarray(runs.x), np.asarray(runs.y), scaled_sizes(runs)[0]
    orders, priors = expected_orders(method.order, runs)
    views: list[View] = []
    frames: list[Frame] = []
    for scale in scales:
        u = coded_inputs(np.vstack([x, anchor]), x.min(0), x.max(0), scale)
        u, coded = u[:-1], np.clip(u[-1], -1, 1)
        apart = None if runs.gradient is None else spacing(runs, scale)
        for warp in [*plain_warps(method.logarithm, y), *more_warps]:
            views.append(View(u, coded, warp, 0.0, apart))
            frames.append(Frame(scale))
        for warp in plain_warps(method.logarithm, y) if jumps else ():
            if (labels := sort_runs(u, t, standardise(warp(y))[0])) is not None:
                regimes, loss = classify(u, t, labels, orders)
                if not regimes.divides(u, t):
                    continue
                views.append(
                    View(
                        np.c_[u, labels],
                        regimes.labelled(coded[None], None)[0],
                        warp,
                        loss,
                        apart,
                    )
                )
                frames.append(Frame(scale, regimes))
    optima = train(views, t, y, orders, runs.gradient)
    found = []
    for loss, index, ridged, hyper in optima:
        if loss <= min(o.loss for o in optima if o.ridged == ridged) + most_loss:
            view = views[index]
            learned = Learned(
                hyper, view.warp, view.anchor, MeshError.zero(len(orders))
            )
            condition = functools.partial(Posterior.of, learned=learned, priors=priors)
            found.append(
                Candidate(
                    loss, ridged, conditioned(method, runs, frames[index], condition)
                )
            )
    return found
