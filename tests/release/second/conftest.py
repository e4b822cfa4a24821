"""The promises of the second release, commit 6e76b87, beyond those of the first.

As there, the tests use public interfaces only, pass on that commit, and are never changed to make
a change pass. The files in `v2` were written by that commit. Its two `.gbp` files hold small
matrices, for which the size from which the cache uses that format was lowered.
"""

import pytest


@pytest.fixture
def release():
    return "v2"
