import os

import pytest

# Numba fixes its ceiling when it is imported, and the tests oversubscribe.
os.environ["NUMBA_NUM_THREADS"] = "32"
# Tests run beside each other, which must not make a suite take its samples again.
os.environ["GBLA_DISTURBANCE"] = "inf"

collect_ignore = ["rigs"]  # they need root and take long: `make test-machines` names them


@pytest.fixture(scope="session", autouse=True)
def matrix_cache(tmp_path_factory):
    """Keep generated matrices out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GBLA_CACHE", str(tmp_path_factory.mktemp("matrices")))
        yield


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    """Give one test a matrix cache and a configuration folder of its own."""
    monkeypatch.setenv("GBLA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return tmp_path / "cache"


@pytest.fixture
def load(tmp_path):
    """Load bytes or text through a file named `input`, checking the matrix's invariants."""
    from formats.samples import assert_sound

    import gbla

    def load(content, prime=None, name="input"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = gbla.load(path, prime)
        assert_sound(matrix)
        return matrix

    return load
