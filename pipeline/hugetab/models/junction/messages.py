"""Kernels that pass one record's messages through a junction tree, visiting only the cells that agree with it."""

from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, inner_kernel, kernel

Arrays = tuple[Array, ...]


class FlatTree(NamedTuple):
    """The first four fields are the cliques' `Layout`. A slot is a cell of a separator."""

    starts: Array
    variables: Array
    strides: Array
    offsets: Array
    child_starts: Array
    children: Array
    up: Array  # from a clique's cell to its slot in the clique's own separator
    down_offsets: Array
    down: Array  # from a parent's cell to its slot in a child's separator
    slot_offsets: Array


class Meanings(NamedTuple):
    """The levels that each code of each variable allows."""

    first_codes: Array
    first_levels: Array
    levels: Array


class Work(NamedTuple):
    cells: Array  # that agree with the record; this and the next two are laid out as the cliques are
    weights: Array
    shares: Array
    counts: Array  # of those, in each clique
    messages: Array  # this and the next are by slot
    masses: Array


@kernel
def _scratch(tree: FlatTree) -> Work:
    cells, slots = tree.offsets[-1], tree.slot_offsets[-1]
    counts = np.zeros(len(tree.offsets) - 1, np.int64)
    return Work(np.empty(cells, np.uint32), np.empty(cells), np.empty(cells), counts, np.zeros(slots), np.zeros(slots))


@inner_kernel
def _weigh(c: int, record: Array, conditionals: Array, tree: FlatTree, answers: Meanings, work: Work) -> None:
    """List the clique's cells that agree with the record, each with its chance times its children's messages."""
    starts, variables, strides, offsets, child_starts, children, _, down_offsets, down, _ = tree
    first_codes, first_levels, levels = answers
    cells, weights, counts, messages = work.cells, work.weights, work.counts, work.messages
    base, count, fixed = np.uint64(offsets[c]), np.uint64(1), 0
    cells[base] = 0
    for j in range(starts[c + 1] - 1, starts[c] - 1, -1):
        code = first_codes[variables[j]] + record[variables[j]]
        first, stop = first_levels[code], first_levels[code + 1]
        if stop - first == 1:
            fixed += levels[first] * strides[j]
            continue
        for k in range(stop - first - 1, -1, -1):
            step, to = levels[first + k] * strides[j], base + np.uint64(k) * count
            for i in range(count):
                cells[to + i] = cells[base + i] + step
        count *= np.uint64(stop - first)
    counts[c] = count
    for i in range(base, base + count):
        cells[i] += fixed
        weights[i] = conditionals[base + cells[i]]
    for k in range(child_starts[c], child_starts[c + 1]):
        at = np.uint64(down_offsets[children[k]])
        for i in range(base, base + count):
            weights[i] *= messages[down[at + cells[i]]]


@inner_kernel
def _collect(record: Array, conditionals: Array, tree: FlatTree, answers: Meanings, work: Work) -> float:
    """Pass messages up. Returns the log probability of the record."""
    offsets, up = tree.offsets, tree.up
    cells, weights, counts, messages = work.cells, work.weights, work.counts, work.messages
    logarithm, product = 0.0, 1.0
    for c in range(len(counts) - 1, -1, -1):
        _weigh(c, record, conditionals, tree, answers, work)
        base, count = np.uint64(offsets[c]), np.uint64(counts[c])
        for i in range(base, base + count):
            messages[up[base + cells[i]]] = 0.0
        total = 0.0
        for i in range(base, base + count):
            total += weights[i]
        if not total > 0:
            return -np.inf
        scale = 1.0 / total
        for i in range(base, base + count):
            weights[i] *= scale
            messages[up[base + cells[i]]] += weights[i]
        product *= total
        if product < 1e-100:
            logarithm, product = logarithm + np.log(product), 1.0
    return logarithm + np.log(product)


@kernel
def _distribute(units: float, tree: FlatTree, work: Work, random: bool, rng: np.random.Generator) -> None:
    """Share the record's units among each clique's cells: by their probabilities, or by multinomial draws."""
    _, _, _, offsets, child_starts, children, up, down_offsets, down, slot_offsets = tree
    cells, weights, shares, counts, messages, masses = work
    for c in range(len(counts)):
        base, stop = np.uint64(offsets[c]), np.uint64(offsets[c] + counts[c])
        if slot_offsets[c + 1] - slot_offsets[c] == 1:
            masses[slot_offsets[c]] = units
        if random:
            # Each cell takes a binomial share of what is left; summing from the end makes the last share exactly 1.
            for i in range(base, stop):
                messages[up[base + cells[i]]] = 0.0
            for back in range(np.int64(stop) - 1, np.int64(base) - 1, -1):
                slot = up[base + cells[back]]
                messages[slot] += weights[back]
                shares[back] = weights[back] / messages[slot] if weights[back] > 0 else 0.0
            for i in range(base, stop):
                slot = up[base + cells[i]]
                if masses[slot] == 0 or shares[i] == 0 or shares[i] == 1:
                    shares[i] *= masses[slot]
                elif masses[slot] == 1:
                    shares[i] = rng.random() < shares[i]
                else:
                    shares[i] = rng.binomial(np.int64(masses[slot]), shares[i])
                masses[slot] -= shares[i]
        else:
            for i in range(base, stop):
                slot = up[base + cells[i]]
                shares[i] = masses[slot] * weights[i] / messages[slot] if weights[i] > 0 else 0.0
        for k in range(child_starts[c], child_starts[c + 1]):
            at = np.uint64(down_offsets[children[k]])
            for i in range(base, stop):
                masses[down[at + cells[i]]] = 0.0
            for i in range(base, stop):
                masses[down[at + cells[i]]] += shares[i]


@kernel
def apportion(
    records: Array,
    units: Array,
    conditionals: Array,
    tree: FlatTree,
    answers: Meanings,
    random: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The cliques' completed counts, and each record's log probability."""
    work, offsets = _scratch(tree), tree.offsets
    cells, shares, counts = work.cells, work.shares, work.counts
    margins, logs = np.zeros(offsets[-1]), np.empty(len(records))
    for r in range(len(records)):
        logs[r] = _collect(records[r], conditionals, tree, answers, work)
        if logs[r] > -np.inf and units[r] > 0:
            _distribute(units[r], tree, work, random, rng)
            for c in range(len(counts)):
                base = np.uint64(offsets[c])
                for i in range(base, base + np.uint64(counts[c])):
                    margins[base + cells[i]] += shares[i]
    return margins, logs


@inner_kernel
def _fill(record: Array, conditionals: Array, tree: FlatTree, answers: Meanings, work: Work, uniforms: Array) -> None:
    """Draw each clique in turn, once the messages are up. Its separator is known by then, so it has few cells left."""
    starts, variables, strides, offsets = tree.starts, tree.variables, tree.strides, tree.offsets
    cells, weights, counts = work.cells, work.weights, work.counts
    for c in range(len(counts)):
        _weigh(c, record, conditionals, tree, answers, work)
        total = 0.0
        for i in range(offsets[c], offsets[c] + counts[c]):
            total += weights[i]
            weights[i] = total
        i = offsets[c]
        while weights[i] < (1 - uniforms[c]) * total:
            i += 1
        cell = np.int64(cells[i])
        for j in range(starts[c], starts[c + 1]):
            record[variables[j]], cell = divmod(cell, strides[j])


@kernel
def complete(records: Array, conditionals: Array, tree: FlatTree, answers: Meanings, rng: np.random.Generator) -> Array:
    """Fill each record's gaps with a draw, in place. Returns its log probability as it was.

    Like records that follow one another share their messages.
    """
    work, logs, last = _scratch(tree), np.empty(len(records)), np.full(records.shape[1], -1, records.dtype)
    for r, record in enumerate(records):
        if (record == last).all():
            logs[r] = logs[r - 1]
        else:
            logs[r], last = _collect(record, conditionals, tree, answers, work), record.copy()
        if logs[r] > -np.inf:
            _fill(record, conditionals, tree, answers, work, rng.random(len(tree.offsets)))
    return logs


@kernel
def means(
    records: Array,
    conditionals: Array,
    tree: FlatTree,
    answers: Meanings,
    features: Arrays,
    size: int,
    random: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The expected features of each record, and its log probability. `features` is CSR over the cliques' cells."""
    work, offsets = _scratch(tree), tree.offsets
    cells, shares, counts = work.cells, work.shares, work.counts
    starts, indices, values = features
    expected, logs = np.zeros((len(records), size)), np.empty(len(records))
    for r in range(len(records)):
        logs[r] = _collect(records[r], conditionals, tree, answers, work)
        if logs[r] > -np.inf:
            _distribute(1.0, tree, work, random, rng)
            for c in range(len(counts)):
                for i in range(offsets[c], offsets[c] + counts[c]):
                    cell = offsets[c] + cells[i]
                    for k in range(starts[cell], starts[cell + 1]):
                        expected[r, indices[k]] += shares[i] * values[k]
    return expected, logs


@kernel
def covariance(
    records: Array,
    units: Array,
    conditionals: Array,
    tree: FlatTree,
    answers: Meanings,
    features: Arrays,
    spans: Array,
    random: bool,
    rng: np.random.Generator,
) -> Array:
    """The upper triangle of Σ units Cov(features | record).

    The features of clique c and its subtree are spans[c, 0]:spans[c, 1]. Going up, `given[c]` holds their means given
    each slot of c's separator. They are independent of all others given that slot, which yields the cross moments.
    Where the record fixes the slot, the subtree is independent of the rest and is finished there and then.
    """
    _, _, _, offsets, child_starts, children, up, down_offsets, down, slot_offsets = tree
    work, (starts, indices, values) = _scratch(tree), features
    cells, _, shares, counts, _, masses = work
    upper = np.zeros((spans[:, 1].max(), spans[:, 1].max()))
    nothing, vector = np.zeros((0, 0)), np.zeros(len(upper))
    given, before = [nothing for _ in counts], [nothing for _ in counts]
    rank = np.zeros(slot_offsets[-1], np.int64)  # of each slot among those of its separator that have mass
    for r in range(len(records)):
        if _collect(records[r], conditionals, tree, answers, work) == -np.inf:
            continue
        _distribute(1.0, tree, work, random, rng)
        for c in range(len(counts) - 1, -1, -1):
            given[c] = nothing
            if counts[c] == 1:
                continue
            low, high, base = spans[c, 0], spans[c, 1], offsets[c]
            slots = 0
            for i in range(base, base + counts[c]):
                rank[up[base + cells[i]]] = -1
            for i in range(base, base + counts[c]):
                if shares[i] > 0 and rank[up[base + cells[i]]] < 0:
                    rank[up[base + cells[i]]] = slots
                    slots += 1
            slot_means = np.zeros((slots, high - low))
            for k in range(child_starts[c], child_starts[c + 1]):
                if len(given[children[k]]):
                    before[children[k]] = np.zeros((len(given[children[k]]), spans[children[k], 0] - low))
            for i in range(base, base + counts[c]):
                if shares[i] == 0:
                    continue
                cell, weight = base + cells[i], units[r] * shares[i]
                mean, share = slot_means[rank[up[cell]]], shares[i] / masses[up[cell]]
                for a in range(starts[cell], starts[cell + 1]):
                    row, scaled = upper[indices[a]], weight * values[a]
                    mean[indices[a] - low] += share * values[a]
                    for b in range(np.uint64(a), np.uint64(starts[cell + 1])):
                        row[np.uint32(indices[b])] += scaled * values[b]
                filled = 0  # `vector` holds the cell's features and its earlier children's means, up to here
                for k in range(child_starts[c], child_starts[c + 1]):
                    child = children[k]
                    if len(given[child]) == 0:
                        continue
                    slot, at = rank[down[down_offsets[child] + cells[i]]], spans[child, 0] - low
                    vector[filled:at] = 0.0
                    if filled == 0:
                        for a in range(starts[cell], starts[cell + 1]):
                            vector[indices[a] - low] = values[a]
                    _add(before[child][slot], weight, vector)
                    below = given[child][slot]
                    _add(mean[at : at + len(below)], share, below)
                    filled = at + len(below)
                    vector[at:filled] = 0.0
                    _add(vector[at:filled], 1.0, below)
            for k in range(child_starts[c], child_starts[c + 1]):
                child = children[k]
                for slot in range(len(given[child])):
                    for a, weight in enumerate(before[child][slot]):
                        if weight != 0:
                            _add(upper[low + a, spans[child, 0] : spans[child, 1]], weight, given[child][slot])
                given[child], before[child] = nothing, nothing
            if slots > 1:
                given[c] = slot_means
            else:
                for a, value in enumerate(slot_means[0]):
                    if value != 0:
                        _add(upper[low + a, low + a : high], -units[r] * value, slot_means[0, a:])
    return upper


@kernel
def _add(target: Array, scale: float, source: Array) -> None:
    for k in range(len(target)):
        target[k] += scale * source[k]
