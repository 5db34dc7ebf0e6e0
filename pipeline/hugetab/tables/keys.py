"""Kernels on packed keys: each cell is a row of 64-bit words, however many cells the table has."""

import numpy as np

from hugetab.kernels import Array, kernel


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
    found = np.full(len(keys), mix(np.uint64(salt) + np.uint64(0x9E3779B97F4A7C15)), np.uint64)
    for word in range(keys.shape[1]):
        kept = mask[word]
        for i in range(len(keys)):
            found[i] = mix(found[i] ^ (keys[i, word] & kept))
    return found


@kernel
def with_prefix(keys: Array, mask: Array, depth: int, prefix: int) -> Array:
    """The rows whose hash begins with the prefix of `depth` bits."""
    rows, found = np.empty(len(keys) + 1, np.int64), 0
    for start in range(0, len(keys), 4096):
        for i, value in enumerate(hashes(keys[start : start + 4096], mask, 0)):
            rows[found] = start + i
            found += (value >> np.uint64(64 - depth)) == np.uint64(prefix)
    return rows[:found]


@kernel
def group(keys: Array, mask: Array) -> tuple[Array, Array]:
    """Number the distinct masked keys in order of appearance. Returns each row's number and each number's first row."""
    size = 16
    while size < 2 * len(keys):
        size *= 2
    last, low = np.uint64(size - 1), np.uint64(0xFFFFFFFF)
    # A slot holds half of the hash above the group's number + 1, so a collision rarely costs a look at the key.
    slots = np.zeros(size, np.uint64)
    numbers, firsts, count = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32), 0
    values = hashes(keys, mask, 1)
    for i in range(len(keys)):
        at, tag = values[i] & last, values[i] & ~low
        while True:
            slot = slots[at]
            if slot == 0:
                firsts[count], numbers[i] = i, count
                count += 1
                slots[at] = tag | np.uint64(count)
                break
            if slot & ~low == tag:
                number, same = np.int64(slot & low) - 1, True
                for word in range(keys.shape[1]):
                    same &= (keys[i, word] ^ keys[firsts[number], word]) & mask[word] == 0
                if same:
                    numbers[i] = number
                    break
            at = (at + np.uint64(1)) & last
    return numbers, firsts[:count]


@kernel
def sum_rows(values: Array, numbers: Array, count: int) -> Array:
    sums = np.zeros((count, values.shape[1]))
    for i in range(len(values)):
        for k in range(values.shape[1]):
            sums[np.uint32(numbers[i]), k] += values[i, k]
    return sums
