"""Terms that cross many factors without their margins."""

import numpy as np
import pandas as pd
import pytest

from probitvb import FormulaError, ProbitVB
from probitvb.formula.terms import Lookup

DATA = pd.DataFrame(np.random.default_rng(0).choice(["a", "b"], (40, 31))).add_prefix("g")


def crossing(count):
    return f"g30 ~ 0 + {':'.join(DATA.columns[:count])}"


def test_each_combination_gets_one_column():
    exog = ProbitVB.from_formula(crossing(12), DATA).exog
    assert exog.shape == (40, 2**12)
    np.testing.assert_array_equal(exog.sum(axis=1), 1)


def test_with_an_intercept_they_span_the_same():
    exog = ProbitVB.from_formula(crossing(14).replace("0 + ", "", 1), DATA).exog
    assert exog.shape == (40, 2**14)
    assert np.linalg.matrix_rank(exog) == len(DATA.iloc[:, :14].drop_duplicates())


def test_too_many_factors_are_refused_by_counting():
    with pytest.raises(FormulaError, match="crosses 30 categorical factors"):
        ProbitVB.from_formula(crossing(30), DATA)


@pytest.mark.parametrize("largest", [3, 40], ids=["table of keys", "sorted keys"])
def test_a_term_is_found_at_its_first_place_whatever_the_order_of_its_factors(largest):
    rng = np.random.default_rng(0)
    terms, sought = rng.integers(largest + 1, size=(12, 2)), rng.integers(9, size=(200, 2))
    sought[:12] = terms[:, ::-1]
    known = [sorted(term) for term in terms.tolist()]
    expected = [known.index(t) if t in known else -1 for t in map(sorted, sought.tolist())]
    assert Lookup(terms).find(sought).tolist() == expected
