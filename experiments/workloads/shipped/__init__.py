"""The workloads that we ship besides the reduction: Task Bench's patterns, and a tiled Cholesky.

It may import `schedulers` and the interface of a workload, and nothing of `gbla`.
"""

_PATTERNS = "experiments.workloads.shipped.patterns"
WORKLOADS = {
    "trivial": f"{_PATTERNS}:Trivial",
    "chains": f"{_PATTERNS}:Chains",
    "stencil": f"{_PATTERNS}:Stencil",
    "nearest": f"{_PATTERNS}:Nearest",
    "spread": f"{_PATTERNS}:Spread",
    "fft": f"{_PATTERNS}:Fft",
    "tree": f"{_PATTERNS}:Tree",
    "all-to-all": f"{_PATTERNS}:AllToAll",
    "cholesky": "experiments.workloads.shipped.cholesky:Cholesky",
}
