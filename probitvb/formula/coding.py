"""Decides which factors of each term are coded in full and which reduced, as formulaic does.

A factor that spans the intercept (a categorical one, mostly) loses a column wherever the terms
before it already span what that column would add. One term may need several codings to span
exactly what is new. Each is a *piece*: a product of factors, each marked as full or reduced.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ..errors import FormulaError
from ..utils.types import Array
from . import terms as algebra

Piece = tuple[int, ...]  # ids 2·factor + reduced

_MOST_CROSSED = 16  # such a term is coded from all 2^k parts of it, which then takes a second


def code_terms(terms: Array, spans: Array) -> tuple[Array, Array]:
    """Return the terms as pieces, over ids 2·factor + reduced, and the term that each is from.

    `spans[k]` says whether factor k spans the intercept. A term whose margins are all in the
    model is one piece with every such factor reduced; only the others need a closer look.
    """
    spanning = spans[terms]
    pieces, owners = 2 * terms + spanning, np.arange(len(terms))
    if not spanning.any():
        return pieces, owners
    lookup, irregular = algebra.Lookup(terms), np.zeros(len(terms), dtype=bool)
    for position in range(terms.shape[1]):
        rows = np.flatnonzero(spanning[:, position])
        margins = terms[rows]
        margins[:, position] = 0
        irregular[rows] |= lookup.find(margins) < 0
    if not irregular.any():
        return pieces, owners
    if (most := int(spanning[irregular].sum(axis=1).max())) > _MOST_CROSSED:
        raise FormulaError(
            f"The model is too large: a term crosses {most} categorical factors without their "
            f"lower-order terms, which takes up to {2**most:,} coefficients even if each has two "
            f"levels. Cross at most {_MOST_CROSSED}, or make one column of the combinations."
        )
    count = int(np.flatnonzero(irregular)[-1]) + 1
    spanned: set[frozenset[int]] = set()
    coded, coded_owners = [], []
    for owner, row in enumerate(pieces[:count].tolist()):
        ids = [k for k in row if k]
        options = [(k, 0) if k % 2 and irregular[owner] else (k,) for k in ids]
        span = [tuple(filter(None, parts)) for parts in product(*options)]
        new = [piece for piece in span if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        for piece in _merged(new, ids):
            coded.append([*piece, *[0] * (terms.shape[1] - len(piece))])
            coded_owners.append(owner)
    return (
        np.concatenate([np.array(coded, dtype=pieces.dtype), pieces[count:]]),
        np.concatenate([coded_owners, owners[count:]]),
    )


def _merged(pieces: list[Piece], ids: list[int]) -> list[Piece]:
    """Join a piece with the first that lacks just one reduced factor, by coding that in full.

    The pieces are parts of the term `ids`. Each is looked up by a key with a bit for each id.
    """
    if len(pieces) < 2:
        return pieces
    bits = {k - full: 1 << (2 * at + full) for at, k in enumerate(ids) for full in range(1 + k % 2)}
    kept: dict[int, tuple[int, Piece]] = {}  # each with its turn
    for turn, piece in enumerate(sorted(pieces, key=len)):
        key = sum(map(bits.__getitem__, piece))
        while mates := [(kept[key - bits[k]], k) for k in piece if k % 2 and key - bits[k] in kept]:
            lacking = min(mates)[1]
            del kept[key - bits[lacking]]
            key += bits[lacking - 1] - bits[lacking]
            piece = tuple(k - (k == lacking) for k in piece)
        kept[key] = turn, piece
    return [piece for _, piece in kept.values()]


def expand_pieces(pieces: Array, widths: Array, starts: Array) -> tuple[Array, Array]:
    """Return each column's inputs, with the first factor varying fastest, and its piece.

    The encoding with id e has `widths[e]` inputs, numbered from `starts[e]`.
    """
    sizes = widths[pieces]
    counts = sizes.prod(axis=1)
    if np.all(counts == 1):
        return starts[pieces], np.arange(len(pieces))
    owners = np.repeat(np.arange(len(pieces)), counts)
    rank = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    index = starts[pieces][owners]
    for position in range(pieces.shape[1]):
        rank, within = np.divmod(rank, sizes[owners, position])
        index[:, position] += within
    return index, owners
