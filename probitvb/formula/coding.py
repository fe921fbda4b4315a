"""Which factors of each term are coded in full and which reduced, as formulaic decides it.

A factor that spans the intercept (a categorical one, mostly) loses a column wherever the terms
before it already span what that column would add.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from .._typing import Array
from . import terms as algebra

Piece = tuple[tuple[int, bool], ...]  # factor ids, each with whether it is reduced


def code_terms(terms: Array, spans: Array) -> tuple[Array, Array]:
    """The terms as pieces, over ids 2·factor + reduced, and the term that each piece is from.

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
    count = int(np.flatnonzero(irregular)[-1]) + 1
    spanned: set[frozenset] = set()
    rows_found, owners_found = [], []
    for owner, term in enumerate(terms[:count].tolist()):
        options = [((k, True), None) if spans[k] else ((k, False),) for k in term if k]
        span = [tuple(part for part in parts if part) for parts in product(*options)]
        new = [piece for piece in span if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        for piece in _merged(new):
            ids = [2 * k + reduced for k, reduced in piece]
            rows_found.append(ids + [0] * (terms.shape[1] - len(ids)))
            owners_found.append(owner)
    return (
        np.concatenate([np.array(rows_found, dtype=pieces.dtype), pieces[count:]]),
        np.concatenate([owners_found, owners[count:]]),
    )


def _merged(pieces: list[Piece]) -> list[Piece]:
    """Join a piece with one that lacks just one reduced factor, by coding that factor in full."""
    result: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for other in result:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and len(extra) == 1 and (lacking := extra.pop())[1]:
                full = tuple((k, reduced and k != lacking[0]) for k, reduced in piece)
                result = _merged([kept for kept in result if kept is not other] + [full])
                break
        else:
            result.append(piece)
    return result


def expand_pieces(pieces: Array, widths: Array, starts: Array) -> tuple[Array, Array]:
    """Each column's inputs, with the first factor varying fastest, and the piece it is from.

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
