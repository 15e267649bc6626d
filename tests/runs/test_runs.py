import pytest
from numpy.testing import assert_array_equal

import jaxuq as uq


def test_join_keeps_the_order_and_refuses_a_mismatch():
    first = uq.Runs([[1, 2]], [3], 0.1, names=["a", "b"])
    both = first.join(uq.Runs([[4, 5]], [6], 0.2))
    assert_array_equal(
        [*both.x.T, both.y, both.h], [[1, 4], [2, 5], [3, 6], [0.1, 0.2]]
    )
    assert both.names == ("a", "b")
    for other in (
        uq.Runs([[4, 5]], [6]),
        uq.Runs([[4, 5]], [6], 0.2, names=["b", "a"]),
    ):
        with pytest.raises(ValueError, match="can be joined only"):
            first.join(other)
