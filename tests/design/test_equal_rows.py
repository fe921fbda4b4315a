import numpy as np

from probitvb.design.base import Dense
from probitvb.design.equal_rows import equal_rows, merge_rows


def test_rows_are_equal_up_to_rounding_in_the_columns_and_keys_that_count():
    x = np.array([[0.3, 1, 5], [0.3, 1 + 1e-9, 5], [0.1 + 0.2, 1, 5], [0.3, 1, 7], [0.3, 1, 5]])
    assert equal_rows(Dense(x)).tolist() == [0, 1, 0, 2, 0]
    codes = equal_rows(Dense(x), np.array([1, 1, 1, 1, 0]), scales=np.array([1, 1, 0]))
    assert codes.tolist() == [0, 1, 0, 0, 2]
    rows, counts = merge_rows(codes, np.arange(1.0, 6))
    assert (rows.tolist(), counts.tolist()) == ([0, 1, 4], [8, 2, 5])
