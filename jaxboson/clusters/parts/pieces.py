"""The pieces that clusters are made of, each flattened once, so that clusters are quick to compare and to stack."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import PyTree

from jaxboson.numerics import namespace
from jaxboson.trees import Number, is_traced


class Piece(NamedTuple):
    structure: PyTreeDef
    leaves: list[Number]
    shape: int
    """Pieces that agree in this can be stacked."""
    content: int
    """Pieces that agree in this are equal."""


class Catalogue:
    """Numbers the shapes and the contents that it meets. Chips that share one can share their solved clusters."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def piece(self, tree: PyTree) -> Piece:
        leaves, structure = jax.tree.flatten(tree)
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Partial))
        # A function is called with single arguments, so those cannot differ within a batch.
        arguments = tuple(_content(x) for node in nodes if isinstance(node, Partial) for x in jax.tree.leaves(node))
        shape = self._number((structure, tuple(map(np.shape, leaves)), arguments))
        return Piece(structure, leaves, shape, self._number((shape, *map(_content, leaves))))

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))


class _Same:
    """A traced number, which is equal to itself alone."""

    def __init__(self, leaf: Number) -> None:
        self.leaf = leaf

    def __hash__(self) -> int:
        return id(self.leaf)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.leaf is self.leaf


def _content(leaf: Number) -> Hashable:
    if isinstance(leaf, float):
        return leaf
    return _Same(leaf) if is_traced(leaf) else np.asarray(leaf, complex).tobytes()


def stacked(pieces: Sequence[Piece]) -> PyTree:
    """The tree with one point for each of these pieces. A number that all share stays single."""

    def column(*leaves: Number) -> Number:
        return leaves[0] if len(set(map(_content, leaves))) == 1 else namespace(*leaves).asarray(leaves)

    return jax.tree.unflatten(pieces[0].structure, map(column, *(piece.leaves for piece in pieces)))
