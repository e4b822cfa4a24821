"""Time the whole of `gbla reduce` in two checkouts: python starts.py OLD NEW FILE [LABEL [ROUNDS]]

Each round gives both an empty cache of compiled code. It times their first commands, and then five
later ones in turn. The samples go to `turns.csv`, by default under the label `start`.
"""

import os
import random
import subprocess
import sys
import tempfile
import time

from turns import commit_of, processor, report, store, stored

LATER = 5
old, new, file, label, rounds = [*sys.argv[1:], *["start", 3][len(sys.argv) - 4 :]]


def timed(checkout, cache):
    variables = os.environ | {"PYTHONPATH": checkout, "NUMBA_CACHE_DIR": cache}
    began = time.perf_counter()
    command = [sys.executable, "-P", "-m", "gbla", "reduce", file]
    subprocess.run(command, env=variables, check=True, capture_output=True)
    return time.perf_counter() - began


for number in range(len({row["round"] for row in stored(label)}), int(rounds)):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(1 + LATER):
            for side, checkout in random.sample([("old", old), ("new", new)], 2):
                name = f"{os.path.basename(file)}, {'later' if turn else 'first'}"
                row = {"label": label, "matrix": name, "side": side, "round": number}
                row |= {"turn": turn, "seconds": timed(checkout, f"{folder}/{side}")}
                rows.append(row | {"commit": commit_of(checkout), "processor": processor()})
    store(rows)
report(stored(label), "old")
