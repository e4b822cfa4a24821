"""What the formats are called. Quick to import, for the commands' help."""

from collections.abc import Mapping
from typing import Any

# Those that are written, by suffix without the dot.
FORMATS = {
    "f1": "Format 1",
    "gbm": "Format 2",
    "sms": "SMS",
    "mtx": "Matrix Market",
    "schreyer": "Schreyer",
    "magma": "Magma",
    "pbm": "PBM",
}

# Those that are read, by the word that chooses one, which also serves as a suffix.
INPUT_FORMATS = {
    **{name: FORMATS[name] for name in ("f1", "gbm", "sms", "mtx", "schreyer")},
    "dense": "dense rows",
    "linbox": "LinBox's sparse rows",
    "qmat": "mathicgb's .qmat",
    "npy": "NumPy's .npy",
    "npz": "SciPy's .npz",
}


def describe_input(report: Mapping[str, Any]) -> str:
    """Return in words the `input_format` and `input_member` of a report."""
    title, member = INPUT_FORMATS.get(report["input_format"], "generated"), report["input_member"]
    return f"{title}, from {member!r} in an archive" if member else title


def no_format(detail: str = "") -> ValueError:
    """Return the error for a file that is in none of the formats."""
    return ValueError(
        f"the file is in no format that gbla reads{detail and f' ({detail})'}. "
        f"The formats are {', '.join(INPUT_FORMATS.values())}"
    )
