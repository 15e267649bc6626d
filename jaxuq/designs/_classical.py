"""Box-Behnken and central composite designs, with mesh size as a factor."""

import itertools

import numpy as np

from .._errors import as_positive, require
from .._inputs.inputs import Inputs, require_inputs
from ._design import Design, MeshSizes, SizeLevels, decode, require_runs
from ._meshes import Part, mesh_star, on_meshes

_MOST_COMPOSITE_INPUTS = 50


def _blocks(factors: int) -> list[tuple[int, ...]]:
    """The sets of factors that vary together (Box and Behnken 1960)."""
    if factors in (6, 7):
        return [tuple((i + k) % factors for k in (0, 1, 3)) for i in range(factors)]
    pairs: list[tuple[int, ...]] = list(itertools.combinations(range(factors), 2))
    # With under three factors, pairs alone cannot tell the squared terms apart.
    return pairs if factors > 2 else [*pairs, *((i,) for i in range(factors))]


def box_behnken_levels(factors: int) -> np.ndarray:
    """The coded design, with the centre last."""
    require_runs(2 * factors * (factors - 1) + 1)
    rows = []
    for block in _blocks(factors):
        signs = list(itertools.product((-1, 1), repeat=len(block)))
        rows.append(np.zeros((len(signs), factors)))
        rows[-1][:, block] = signs
    return np.vstack([*rows, np.zeros(factors)])


def _assemble(
    inputs: Inputs, spread: float, parts: list[Part], sizes: SizeLevels
) -> Design:
    """The design of coded points on their meshes, with no run repeated."""
    coded = on_meshes(parts, inputs, sizes)
    rows = np.sort(np.unique(np.c_[coded.x, coded.h], axis=0, return_index=True)[1])
    x, h = np.asarray(coded.x)[rows], np.asarray(coded.h)[rows]
    return Design(
        decode(inputs, x, spread), h, names=inputs.names, size_names=sizes.names
    )


def box_behnken(
    inputs: Inputs, *, mesh_sizes: MeshSizes | None = None, spread: float = 2.0
) -> Design:
    """The Box-Behnken design, for a quadratic surface.

    Mesh size is one more factor (Alvin's Table 3), so most runs are on the middle mesh:
    three inputs take 25 runs, of which 6 are on the fine mesh. With 3 to 7 factors the
    design is the published one, with more it varies all pairs, and with fewer it is the
    full three-level grid.

    Args:
        inputs: Each is set to its mean, or `spread` standard deviations from it, or as
            near to that as its support allows. Correlation is not used.
        mesh_sizes: Usually three, in any order. With two, the coarse one is also the
            middle one. With more, the runs that are not on the middle mesh are repeated
            on each other mesh. For several sizes, give a mapping from each name to its
            values; each size that varies is then a factor of the design.
        spread: How many standard deviations the design reaches from the mean.

    Example:
        >>> inputs = uq.Inputs({name: uq.Normal(1, 0.1) for name in "abc"})
        >>> design = uq.designs.box_behnken(inputs, mesh_sizes=(0.4, 0.2, 0.1))
        >>> len(design), int((design.h == 0.1).sum())
        (25, 6)
    """
    require_inputs(inputs)
    if mesh_sizes is None:
        coded = box_behnken_levels(len(inputs))
        return Design(decode(inputs, coded, spread), names=inputs.names)
    star, d = mesh_star(mesh_sizes), len(inputs)
    varying = [j for j, finer in enumerate(star.finer) if len(finer)]
    levels, parts = box_behnken_levels(d + len(varying)), []
    for signs in np.unique(levels[:, d:], axis=0):
        points = levels[(levels[:, d:] == signs).all(axis=1), :d]
        choices = [[size] for size in star.middle]
        for j, sign in zip(varying, signs, strict=True):
            side = star.finer[j] if sign > 0 else star.coarser[j]
            if sign and len(side):
                choices[j] = list(side[:, j])
        parts += [(points, np.array(h)) for h in itertools.product(*choices)]
    return _assemble(inputs, spread, parts, star.sizes)


def _cube(factors: int) -> np.ndarray:
    """A two-level fraction of resolution V: no quadratic term aliases another.

    Columns are Walsh functions, chosen greedily so that no four of them multiply to a
    constant (Sanchez and Sanchez 2005).
    """
    chosen: list[int] = []
    taken = {0}  # The products of up to two chosen columns.
    for candidate in itertools.count(1):
        products = {candidate ^ column for column in (0, *chosen)}
        if taken.isdisjoint(products):
            chosen.append(candidate)
            taken |= products
            if len(chosen) == factors:
                break
    runs = np.arange(1 << chosen[-1].bit_length())
    return 2.0 * (np.bitwise_count(runs[:, None] & np.array(chosen)) % 2) - 1


def central_composite(
    inputs: Inputs,
    *,
    mesh_sizes: MeshSizes | None = None,
    spread: float = 2.0,
    alpha: float | None = None,
) -> Design:
    """The central composite design: a two-level cube, a star and the centre.

    It has five levels where Box-Behnken has three. The whole design runs on the middle
    mesh, and the star and centre on each of the others. Of several sizes, one changes at
    a time, and the centre is run once more for each pair. From five inputs on, the cube
    is a fraction of resolution V. The limit is 50 inputs.

    Args:
        inputs, mesh_sizes: As for `box_behnken`.
        spread: The distance of the outermost level, in standard deviations.
        alpha: The star points' distance from the centre, divided by the cube's half-width.
            The default makes the design rotatable, and 1 puts the star on the cube's faces.
    """
    require_inputs(inputs)
    require(
        len(inputs) <= _MOST_COMPOSITE_INPUTS,
        f"central_composite takes at most {_MOST_COMPOSITE_INPUTS} inputs, got "
        f"{len(inputs)}. Use box_behnken or latin_hypercube.",
    )
    cube, axes = _cube(len(inputs)), np.eye(len(inputs))
    alpha = len(cube) ** 0.25 if alpha is None else as_positive(alpha, "alpha")
    star = np.vstack([-alpha * axes, alpha * axes, 0 * axes[0]]) / max(alpha, 1) + 0.0
    whole = np.vstack([cube / max(alpha, 1), star])
    if mesh_sizes is None:
        return Design(decode(inputs, whole, spread), names=inputs.names)
    meshes = mesh_star(mesh_sizes)
    parts = [(star, h) for h in np.vstack(meshes.coarser)] + [(whole, meshes.middle)]
    parts += [(star, h) for h in np.vstack(meshes.finer)]
    parts += [(star[-1:], h) for h in meshes.pairs]
    return _assemble(inputs, spread, parts, meshes.sizes)
