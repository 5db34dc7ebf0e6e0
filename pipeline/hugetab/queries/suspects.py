"""Each record's most suspect answer: the one that is least likely given its other answers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.fitting.inference.draws import GivenAnswers
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.tables.columns import free_name
from hugetab.tables.domain import Domain
from hugetab.tables.rows import NEW_LABEL, Rows

RANKED = 1000  # records
BANDS = {"under 1 in 10,000": 1e-4, "under 1 in 1,000": 1e-3, "under 1 in 100": 1e-2}
LOG_ZERO = -20.0  # what a zero counts for, where impossible answers are compared with one another
BLOCK_ANSWERS = 1 << 22


def _one_by_one(shape: Sequence[int], factors: Sequence[Factor]) -> list[Conditionals]:
    return [Conditionals(shape, [node]) for node in Conditionals.holding(len(shape), factors)]


def _softened(factor: Factor) -> Factor:
    return Factor(factor.scope, np.where(factor.values == -np.inf, factor.finite.min() + LOG_ZERO, factor.values))


@dataclass(frozen=True)
class Judge:
    model: GivenAnswers
    rng: np.random.Generator

    @cached_property
    def _exact(self) -> list[Conditionals]:
        return _one_by_one(self.model.domain.shape, self.model.fitted.factors)

    @cached_property
    def _soft(self) -> list[Conditionals]:
        return _one_by_one(self.model.domain.shape, list(map(_softened, self.model.fitted.factors)))

    def of_gapped(self, codes: Array, logliks: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each variable: the records that answer it, and log p(answer | the other answers).

        In an impossible record, an answer is the more suspect the likelier the record is without it.
        """
        for v, width in enumerate(self.model.domain.widths):
            answered = np.flatnonzero(codes[v] != width - 1)
            others = np.ascontiguousarray(codes[:, answered])
            others[v] = width - 1
            own = np.where(np.isfinite(logliks[answered]), logliks[answered], 0.0)
            yield v, answered, own - self.model.log_probability(others, self.rng)

    def _logs(self, codes: Array, logliks: Array) -> Array:
        """Variables x records, of which the least marks the suspect. It is infinite for a gap."""
        logs = np.full(codes.shape, np.inf)
        has_new = (codes == NEW_LABEL).any(axis=0)
        logs[codes == NEW_LABEL] = -np.inf
        has_gap = (codes >= np.array(self.model.domain.shape)[:, None]).any(axis=0)
        is_complete, is_possible = ~has_new & ~has_gap, np.isfinite(logliks)
        if (chosen := is_complete & is_possible).any():
            logs[:, chosen] = [one.log_density(np.ascontiguousarray(codes[:, chosen])) for one in self._exact]
        if (chosen := is_complete & ~is_possible).any():
            logs[:, chosen] = [one.log_density(np.ascontiguousarray(codes[:, chosen])) for one in self._soft]
        if len(gapped := np.flatnonzero(has_gap & ~has_new)):
            for v, answered, found in self.of_gapped(codes[:, gapped], logliks[gapped]):
                logs[v, gapped[answered]] = found
        return logs

    def suspects(self, codes: Array, logliks: Array) -> tuple[Array, Array]:
        """Each record's suspect variable, or -1, and that answer's probability. A blank record's loglik is NaN."""
        suspects, chances = np.full(len(logliks), -1), np.full(len(logliks), np.nan)
        answering, size = np.flatnonzero(~np.isnan(logliks)), max(BLOCK_ANSWERS // len(codes), 1)
        for first in range(0, len(answering), size):
            block = answering[first : first + size]
            logs = self._logs(codes[:, block], logliks[block])
            least = logs.min(axis=0)
            suspects[block] = np.where(least < np.inf, logs.argmin(axis=0), -1)
            chances[block] = np.where(np.isfinite(logliks[block]), np.exp(np.minimum(least, 0)), 0.0)
        return suspects, chances

    def judged(self, rows: Rows, logliks: Array) -> pa.Table:
        """The rows, with three columns more."""
        suspects, chances = self.suspects(rows.codes, logliks)
        names = pa.array(self.model.domain.names, pa.string())
        columns = {
            "loglik": pa.array(logliks, mask=~np.isfinite(logliks)),
            "suspect": pa.DictionaryArray.from_arrays(pa.array(suspects, pa.int32(), mask=suspects < 0), names),
            "suspect_probability": pa.array(chances, from_pandas=True),
        }
        table = rows.table
        for name, column in columns.items():
            table = table.append_column(free_name(name, table.column_names), column)
        return table


def _digest(variables: int, part: pa.Table) -> tuple[pd.DataFrame, Array]:
    """The part's most suspect records; and variables x BANDS, the records whose suspect it is."""
    suspects, chances = part.columns[-2].combine_chunks(), part.columns[-1].to_numpy()
    codes = suspects.indices.fill_null(variables).to_numpy()
    counts = [np.bincount(codes[chances < bound], minlength=variables + 1)[:variables] for bound in BANDS.values()]
    first = np.argsort(chances, kind="stable")[: min(RANKED, np.count_nonzero(~np.isnan(chances)))]
    columns = {"row": first + 1, "suspect": suspects.take(first).to_pylist(), "suspect_probability": chances[first]}
    return pd.DataFrame(columns), np.transpose(counts)


def ranked(domain: Domain, parts: Sequence[tasks.Handle[pa.Table]]) -> dict[str, pd.DataFrame]:
    """`row` counts from 1 among the rows that were scored."""
    firsts = np.cumsum([0, *tasks.gather([tasks.submit(len, part) for part in parts])])
    digests = tasks.gather([tasks.submit(partial(_digest, len(domain)), part) for part in parts])
    worst = pd.concat(
        frame.assign(row=frame["row"] + first) for (frame, _), first in zip(digests, firsts, strict=False)
    )
    counts = pd.DataFrame(sum(counts for _, counts in digests), columns=list(BANDS))
    counts.insert(0, "variable", domain.names)
    return {
        "suspects": worst.sort_values(["suspect_probability", "row"]).head(RANKED).reset_index(drop=True),
        "suspect_variables": counts.sort_values(list(BANDS), ascending=False, kind="stable", ignore_index=True),
    }
