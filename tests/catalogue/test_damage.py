"""A damaged file of the cache is named, and never used."""

import numpy as np
import pytest

import gbla
from gbla.catalogue import cache, lookup
from gbla.catalogue.archives import read_archive, write_archive

pytestmark = pytest.mark.usefixtures("cache_folder")

NAME = "F4-kat5-mat3"


def flip(path, at, bit=0):
    content = bytearray(path.read_bytes())
    content[at] ^= 1 << bit
    path.write_bytes(content)


@pytest.mark.parametrize("largest", [2**25, 0], ids=["gbm", "gbp"])
def test_a_matrix_with_a_flipped_bit_is_made_again(monkeypatch, capsys, tmp_path, largest):
    monkeypatch.setattr(lookup, "COMPACT_NONZEROS", largest)
    digest = gbla.load(NAME).digest()
    cache.move(tmp_path / "moved")
    monkeypatch.setenv("GBLA_CACHE", str(tmp_path / "moved"))
    path = lookup.cached_path(NAME)
    flip(path, -4 if largest else path.stat().st_size // 2)  # a value, which stays a valid one
    with pytest.raises(ValueError, match=f"{path.name}: .*damaged"):
        gbla.load(path)
    capsys.readouterr()
    assert gbla.load(NAME).digest() == digest
    assert f"{path}: " in capsys.readouterr().err
    assert gbla.load(NAME).digest() == digest and not capsys.readouterr().err
    cache.clear([NAME])
    assert not list(cache.folder().glob("*/*"))


def test_a_matrix_without_a_checksum_still_opens(capsys):
    digest = gbla.load(NAME).digest()
    lookup.cached_path(NAME).with_suffix(".crc").unlink()
    capsys.readouterr()
    assert gbla.load(NAME).digest() == digest and not capsys.readouterr().err


def test_no_flipped_bit_of_an_archive_changes_what_is_read(tmp_path):
    path, numbers = tmp_path / "a.basis", np.arange(9999, dtype=np.uint16)
    write_archive(path, {"numbers": numbers})
    refused = 0
    for at in [*range(450), 5000, *range(-200, 0)]:  # all the headers, and the directory
        for bit in (0, 3):
            flip(path, at, bit)
            try:
                found = read_archive(path, ("numbers",))["numbers"]
                assert np.array_equal(found, numbers) and found.dtype == numbers.dtype
            except ValueError as error:
                refused += "a.basis: damaged" in str(error)
            flip(path, at, bit)
    assert refused > 800
