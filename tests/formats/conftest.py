import pytest


@pytest.fixture
def refused(load, tmp_path):
    """Assert that content is refused with the file's name and this cause."""

    def refused(content, cause, prime=None):
        with pytest.raises(ValueError) as caught:
            load(content, prime)
        assert str(caught.value).startswith(f"{tmp_path / 'input'}: ")
        assert cause in str(caught.value)

    return refused
