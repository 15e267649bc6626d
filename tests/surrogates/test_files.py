import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq

X, H = (a.ravel() for a in np.meshgrid([1.0, 2, 3, 4], [0.1, 0.2, 0.4]))
Y = np.c_[(1 + X**2) / (1 + H**2), X / (1 + 2 * H**2)]


@pytest.mark.parametrize(
    ("method", "runs"),
    [
        (uq.Polynomial(1, prune=True), uq.Runs(X, Y[:, 0])),
        (
            uq.Richardson(1.5, 2, coupling=(1, 0), step=1),
            uq.Runs(X, Y, H, names=['Ø "x"']),
        ),
        (uq.Rational(), uq.Runs(X, Y, H)),
    ],
)
def test_round_trip_keeps_every_digit(method, runs, tmp_path):
    surface = uq.fit(method, runs)
    uq.save(tmp_path / "s.json", surface)
    loaded = uq.load(str(tmp_path / "s.json"))
    assert_array_equal(loaded(runs.x, 0.05), surface(runs.x, 0.05))
    assert str(loaded.diagnostics) == str(surface.diagnostics)
    assert (loaded.method, loaded.input_names) == (method, runs.names)
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


def test_frozen_version_1(root):
    surface = uq.load(root / "tests/frozen/surrogate-v1-rational.json")
    assert_allclose(surface([2.5]), [7.25, 2.5])
    assert_allclose(surface([2.5], 0.5), [7.25 / 1.25, 2.5 / 1.5])
    assert_allclose(surface.runs.y, Y)
    assert_allclose(
        uq.load(root / "tests/frozen/surrogate-v1-richardson.json")([2.5], 0.5),
        3.5 * 1.25,
    )
    assert_allclose(
        uq.load(root / "tests/frozen/surrogate-v1-polynomial.json")([2.5]), 7.25
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: d.update(version=99), "Upgrade jaxuq"),
        (lambda d: d.pop("format"), "not a saved surrogate"),
        (lambda d: d.update(method="os.system"), "unknown"),
        (lambda d: d["settings"].pop("order"), "lacks 'order'"),
        (lambda d: d["fit"]["coefficients"].pop(), "coefficients must be"),
        (lambda d: d["fit"].update(mesh_scale=None), "mesh_scale"),
        (lambda d: d.update(runs=3), "damaged"),
    ],
)
def test_damaged_files(root, tmp_path, spoil, words):
    document = json.loads(
        (root / "tests/frozen/surrogate-v1-rational.json").read_text()
    )
    spoil(document)
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=words):
        uq.load(tmp_path / "s.json")


def test_encodings_and_other_files(root, tmp_path):
    text, path = (
        (root / "tests/frozen/surrogate-v1-polynomial.json").read_text(),
        tmp_path / "s",
    )
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding)
        assert_allclose(uq.load(path)([2.5]), 7.25)
    for content in (b"", b"\x80\x04pickle", text[:50].encode()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved surrogate"):
            uq.load(path)
    with pytest.raises(ValueError, match="result of fit"):
        uq.save(path, lambda x: x)
    assert path.read_text() == text[:50]
