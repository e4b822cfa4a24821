"""A matrix whose rows are monomials times polynomials, and are never written out.

Every monomial has a 64-bit key that is linear in its exponents, so the key of a product is the sum
of two keys. Every product is known to be a column, so it is enough to tell the columns' keys apart.
A perfect hash table does that with two loads and no branch: a key's top bits choose a bucket, and
the top bits of the key times the bucket's multiplier choose a slot, which holds the column.
"""

import numpy as np

from gbla.kernels.reading import PRODUCTS
from gbla.matrix.matrix import Matrix
from gbla.matrix.source import Source, as_bytes, plain_layout, table_of_places
from schedulers.compiled.jit import compiled

_SLOTS_PER_COLUMN = 1.5  # at least
_COLUMNS_PER_BUCKET = 2  # at most, on average
_EMPTY = 2**32 - 1
_MOST_ATTEMPTS = 1 << 22


@compiled
def _fill_table(
    keys: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    buckets: np.ndarray,
    slots: np.ndarray,
) -> bool:
    """Find for each bucket of the ascending keys a multiplier that sends them to empty slots."""
    to_bucket, to_slot = shifts[0], shifts[1]
    multiplier, first = np.uint64(1), 0
    while first < len(keys):
        bucket, stop = keys[first] >> to_bucket, first
        while stop < len(keys) and keys[stop] >> to_bucket == bucket:
            stop += 1
        for attempt in range(_MOST_ATTEMPTS + 1):
            if attempt == _MOST_ATTEMPTS:
                return False
            multiplier *= np.uint64(0xD1342543DE82EF95)  # odd numbers, from Steele and Vigna
            placed = first
            while placed < stop and slots[keys[placed] * multiplier >> to_slot] == _EMPTY:
                slots[keys[placed] * multiplier >> to_slot] = columns[placed]
                placed += 1
            if placed == stop:
                break
            for index in range(first, placed):
                slots[keys[index] * multiplier >> to_slot] = _EMPTY
        buckets[bucket], first = multiplier, stop
    return True


def _lookup(term_keys: np.ndarray, column_keys: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return the `lookup` of SourceArrays, and the bits of a bucket and of a slot.

    The key 0 (of the monomial 1) has slot 0 under every multiplier. It is placed first.
    """
    count = max(2, len(column_keys))
    bucket_bits = max(1, (count // _COLUMNS_PER_BUCKET).bit_length())
    slot_bits = int(count * _SLOTS_PER_COLUMN).bit_length()
    lookup = np.zeros(len(term_keys) + 2**bucket_bits + 2 ** (slot_bits - 1), np.uint64)
    keys, buckets, slots = np.split(lookup, [len(term_keys), len(term_keys) + 2**bucket_bits])
    keys[:], slots = term_keys, slots.view(np.uint32)
    slots[:] = _EMPTY
    order = np.argsort(column_keys)
    ascending, shifts = column_keys[order], np.array([64 - bucket_bits, 64 - slot_bits], np.uint64)
    if (ascending[1:] == ascending[:-1]).any() or not _fill_table(
        ascending, order, shifts, buckets, slots
    ):
        raise ValueError("the hashes of the columns' monomials do not tell them apart")
    slots[slots == _EMPTY] = 0  # so that even a damaged polynomial gives columns that exist
    return lookup, bucket_bits, slot_bits


def from_products(
    prime: int,
    term_keys: np.ndarray,
    start: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
    polynomials: np.ndarray,
    multiplier_keys: np.ndarray,
    column_keys: np.ndarray,
) -> Matrix:
    """Return the matrix whose row i is a multiplier times the polynomial `polynomials[i]`.

    term_keys:       uint64, the key of each monomial that a polynomial may have
    start:           int64; polynomial k is the part start[k]..start[k + 1] of the next two
    terms:           uint32, into `term_keys`; within a polynomial, by descending monomial
    values:          of `value_type(prime)`, in 1..prime-1
    multiplier_keys: uint64 [row]
    column_keys:     uint64 [column], by descending monomial. They must include every product.

    No polynomial may be zero. `terms` and `values` are kept, not copied.
    """
    first = start[polynomials]
    lengths, size = start[polynomials + 1] - first, values.itemsize
    lookup, bucket_bits, slot_bits = _lookup(term_keys, column_keys)
    layout = plain_layout(prime, len(column_keys), PRODUCTS, lengths.max(initial=0), size)
    layout = layout._replace(terms=len(term_keys), bucket_bits=bucket_bits, slot_bits=slot_bits)
    keys = term_keys[terms[first]] + multiplier_keys
    buckets = lookup[len(term_keys) :]
    slots = buckets[2**bucket_bits :].view(np.uint32)
    leads = slots[keys * buckets[keys >> np.uint64(64 - bucket_bits)] >> np.uint64(64 - slot_bits)]
    places = table_of_places(lengths, 4 * first, size * first, multiplier_keys.astype(np.int64))
    bytes_ = as_bytes(terms), as_bytes(values)
    return Matrix.of_source(Source(layout, places, leads.astype(np.int64), *bytes_, lookup))
