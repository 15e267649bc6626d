import numpy as np
import pytest

import jaxuq as uq


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "method", [uq.OneAtATime(), uq.Balanced(), uq.CauchyDeviates(8)]
)
def test_stored_runs_give_the_same_bounds(tmp_path, key, method, dtype):
    calls = []

    def model(x):
        calls.append(x)
        return dtype([x[0] - 2 * x[1], x[1]])

    def run(**options):
        return uq.bounds(model, [5, 1], [0.5, 0.25], method=method, key=key, **options)

    expected = run()
    run(store=tmp_path / "s")
    made = len(calls)
    again = run(store=tmp_path / "s")
    assert len(calls) == made
    assert (str(again), again.upper.tolist()) == (
        str(expected),
        expected.upper.tolist(),
    )
    assert again.margin.all() == (dtype == np.float32)
    run(store=tmp_path / "s", version="2")
    assert len(calls) > made


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": uq.Autodiff()}, "nor a store"),
        ({"batch": True}, "batch=True or a store"),
        ({"search": True}, "search needs"),
        ({"store": None, "version": "1"}, "version needs a store"),
        ({"store": 3}, "path of a file"),
    ],
)
def test_what_a_store_cannot_do(tmp_path, options, words):
    options = {"method": uq.OneAtATime(), "store": tmp_path / "s"} | options
    with pytest.raises(ValueError, match=words):
        uq.bounds(sum, [1.0], 0.1, **options)
    assert not list(tmp_path.iterdir())
