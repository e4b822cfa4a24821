"""Measure the schedulers and reproduce the paper's tables. It may import `gbla` and `schedulers`.

    runs = experiments.run("quick", out="results/quick")    # or experiments.load(directory)
    experiments.table(runs, "winners"), experiments.plot_scaling(runs)

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that
`--help` need not wait for NumPy and Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
