"""Functions, arguments and operators give R's numbers, which r/make.R wrote down."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from probitvb.formula.learn import learn_encoder
from probitvb.formula.parse import parse
from probitvb.formula.table import Header, read_table
from probitvb.notes import collecting

FOLDER = Path(__file__).parent / "r"
DATA = pd.read_csv(FOLDER / "data.csv").assign(y=0)
HEADER = Header(DATA)
TABLE = read_table(DATA, HEADER, DATA.columns)
TRAINING = TABLE.take(slice(12))


def answers(path):
    lines = (line.split("\t") for line in path.read_text().splitlines())
    return {term: np.array(values.split(), float).reshape(-1, len(DATA)) for term, values in lines}


def columns(term, context=None):
    """A term's columns on all rows, as learnt from the training rows; and the warnings."""
    with collecting() as notes:
        encoder, _ = learn_encoder(parse(f"y ~ {term}", HEADER, context or {}, 12), TRAINING, {})
        values = encoder.inputs(encoder.values(TABLE), len(TABLE), 0)[1:]
    expected = ("extended as a polynomial",)
    return values, [note.message for note in notes if not any(e in note.message for e in expected)]


R = answers(FOLDER / "terms.tsv") | answers(FOLDER / "expressions.tsv")


@pytest.mark.parametrize("term", R)
def test_a_term_has_the_columns_that_r_gives(term):
    values, warnings = columns(term)
    np.testing.assert_allclose(values, R[term], rtol=1e-10, atol=1e-10)
    assert not warnings
