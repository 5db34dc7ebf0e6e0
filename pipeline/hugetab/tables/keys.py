"""Kernels on packed keys: each cell is a row of 64-bit words, however many cells the table has."""

import numpy as np

from hugetab.kernels import Array, kernel, prefetch


@kernel
def pack_column(keys: Array, indices: Array, codes: Array, word: int, shift: int) -> None:
    """Add one variable to the keys; its code in row i is codes[indices[i]]."""
    shifted = codes.astype(np.uint64) << np.uint64(shift)
    for i in range(len(indices)):
        keys[i, word] |= shifted[np.uint32(indices[i])]


@kernel
def pack(codes: Array, layout: Array) -> Array:
    keys = np.zeros((codes.shape[1], np.int64(layout[-1, 0]) + 1), np.uint64)
    for v in range(len(layout)):
        word, shift = layout[v, 0], layout[v, 1]
        for i in range(len(keys)):
            keys[i, word] |= np.uint64(codes[v, i]) << shift
    return keys


@kernel
def unpack(keys: Array, layout: Array) -> Array:
    """Codes, variables x cells."""
    codes = np.empty((len(layout), len(keys)), np.int32)
    column, loaded = np.empty(len(keys), np.uint64), np.int64(-1)
    for v in range(len(layout)):
        word, shift, mask = np.int64(layout[v, 0]), layout[v, 1], layout[v, 2]
        if word != loaded:  # a contiguous copy lets the next loop be vectorised
            for i in range(len(keys)):
                column[i] = keys[i, word]
            loaded = word
        row = codes[v]
        for i in range(len(keys)):
            row[i] = (column[i] >> shift) & mask
    return codes


@kernel
def mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def hashes(keys: Array, mask: Array, salt: int) -> Array:
    """A hash of the bits of each key that the mask keeps."""
    mixed = np.full(len(keys), mix(np.uint64(salt) + np.uint64(0x9E3779B97F4A7C15)), np.uint64)
    for word in range(keys.shape[1]):
        kept = mask[word]
        for i in range(len(keys)):
            mixed[i] = mix(mixed[i] ^ (keys[i, word] & kept))
    return mixed


@kernel
def with_prefix(keys: Array, mask: Array, depth: int, prefix: int) -> Array:
    """The rows whose hash begins with the prefix of `depth` bits."""
    rows, kept = np.empty(len(keys) + 1, np.int64), 0
    for start in range(0, len(keys), 4096):
        for i, value in enumerate(hashes(keys[start : start + 4096], mask, 0)):
            rows[kept] = start + i
            kept += (value >> np.uint64(64 - depth)) == np.uint64(prefix)
    return rows[:kept]


@kernel
def _enlarged(slots: Array) -> Array:
    larger = np.zeros((4 * len(slots), 2), np.uint64)
    last = np.uint64(len(larger) - 1)
    for k in range(len(slots)):
        if slots[k, 1]:
            at = slots[k, 0] & last
            while larger[at, 1]:
                at = (at + np.uint64(1)) & last
            larger[at, 0], larger[at, 1] = slots[k, 0], slots[k, 1]
    return larger


@kernel
def group(keys: Array, mask: Array) -> tuple[Array, Array]:
    """Number the distinct masked keys as they appear. Returns each row's number, and each number's first row."""
    size = 16
    while size < min(2 * len(keys), 1 << 19):
        size *= 2
    slots = np.zeros((size, 2), np.uint64)  # a hash, and its group's number + 1
    numbers, firsts, count = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32), 0
    for start in range(0, len(keys), 4096):
        if 3 * (count + 4096) > 2 * len(slots) and 3 * len(keys) > 2 * len(slots):
            slots = _enlarged(slots)
        values, last = hashes(keys[start : start + 4096], mask, 1), np.uint64(len(slots) - 1)
        for k, value in enumerate(values):
            prefetch(slots, np.uint64(2) * (values[min(k + 16, len(values) - 1)] & last))
            at, i = value & last, start + k
            while slots[at, 1]:
                same = slots[at, 0] == value
                if same and keys.shape[1] > 1:  # the hash of a single word is one to one
                    first = firsts[slots[at, 1] - np.uint64(1)]
                    for word in range(keys.shape[1]):
                        same &= (keys[i, word] ^ keys[first, word]) & mask[word] == 0
                if same:
                    break
                at = (at + np.uint64(1)) & last
            if not slots[at, 1]:
                firsts[count] = i
                count += 1
                slots[at, 0], slots[at, 1] = value, count
            numbers[i] = np.int64(slots[at, 1]) - 1
    return numbers, firsts[:count]


@kernel
def hash_set(values: Array) -> Array:
    """Open addressing, in which 0 marks a free slot."""
    size = 16
    while size < 4 * len(values):
        size *= 2
    slots, last = np.zeros(size, np.uint64), np.uint64(size - 1)
    for value in values:
        at = value & last
        while slots[at] and slots[at] != value:
            at = (at + np.uint64(1)) & last
        slots[at] = value
    return slots


@kernel
def is_in(values: Array, slots: Array) -> Array:
    found, last = np.empty(len(values), np.bool_), np.uint64(len(slots) - 1)
    for k, value in enumerate(values):
        prefetch(slots, values[min(k + 16, len(values) - 1)] & last)
        at = value & last
        while slots[at] and slots[at] != value:
            at = (at + np.uint64(1)) & last
        found[k] = slots[at] != 0
    return found


@kernel
def sum_rows(values: Array, numbers: Array, count: int) -> Array:
    sums = np.zeros((count, values.shape[1]))
    for i in range(len(values)):
        for k in range(values.shape[1]):
            sums[np.uint32(numbers[i]), k] += values[i, k]
    return sums
