"""The user's coefficients of a model with `linear` or `symmetric` terms: by the raw scores, against first levels."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from hugetab.kernels import Array, SparseMatrix
from hugetab.models.coding import Coding, Piece
from hugetab.models.design import Basis, Design
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.structured_design import StructuredDesign, design_of, embedding
from hugetab.tables.domain import Domain


class StructuredCoding:
    """It lists only coefficients that are free: one that is a sum of earlier ones is left out, and so is 0."""

    def __init__(self, shape: Sequence[int], model: Model, basis: Basis) -> None:
        design = design_of(shape, model, [sorted(used) for used in basis], is_raw=True)
        assert isinstance(design, StructuredDesign)
        self.design = design
        self.listed = self.in_use = self.free = np.ones(design.size, bool)

    def pieces(self, domain: Domain) -> list[Sequence[Piece]]:
        named = {}
        for part, columns in self.design.parts.items():
            text, labels = part.text(domain.names), np.array(domain[part.variables[0]].levels, object)
            texts = [f"{text}[{', '.join(labels[codes])}]" if len(codes) else text for codes in columns.levels]
            named[part] = [Piece(part.variables, text) for text in texts]
        every = [pieces for term in self.design.terms for pieces in product(*(named[part] for part in term))]
        return [every[k] for k in np.flatnonzero(self.design.kept)]

    def names(self, domain: Domain) -> Array:
        return np.array([":".join(x.text for x in pieces) or "(Intercept)" for pieces in self.pieces(domain)], object)

    def contrasts(self, factors: Sequence[Factor], squared: bool = False) -> Array:
        assert not (squared and factors), "variances by entry are for closed forms"
        return self.design.beta(factors) if factors else np.zeros(self.design.size)

    def matrix(self, design: Design) -> SparseMatrix:
        return embedding(design, self.design)


def coding_of(kind: str, shape: Sequence[int], model: Model, basis: Basis) -> Coding | StructuredCoding:
    return StructuredCoding(shape, model, basis) if model.structure else Coding(kind, shape, model, basis)
