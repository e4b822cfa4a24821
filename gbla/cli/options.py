"""The flags that several commands share. Those of a run mirror the keywords of `gbla.echelon`."""

import argparse
import json
from collections.abc import Callable
from typing import Any

from gbla.formats.names import FORMATS, INPUT_FORMATS
from gbla.settings import SETTINGS, Settings
from schedulers.registry import BUILT_IN

# Only some commands have a use for `--reduced`, and those add it themselves.
_SETTINGS = [name for name in SETTINGS if name != "reduced"]
_RUNNING = ("scheduler", "threads", "address", "verify")


def positive(text: str) -> int:
    """An argument type: a whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def _key_and_value(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    try:
        return key.replace("-", "_"), json.loads(value)
    except ValueError:
        return key.replace("-", "_"), value


def add_prime_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prime", type=int, metavar="P", help="the modulus, for an input that states none"
    )


def add_input(parser: argparse.ArgumentParser, metavar: str = "FILE") -> None:
    """Add the matrix to read, as `input`, its prime and its format."""
    parser.add_argument(
        "input",
        metavar=metavar,
        help="a matrix file, - for standard input, or a name such as F4-kat7-mat4",
    )
    add_prime_option(parser)
    parser.add_argument(
        "--input-format", choices=INPUT_FORMATS, help="the format to read (default: by content)"
    )


def add_format_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=FORMATS, help="the format to write (default: by the output's suffix)"
    )


def add_setting(add: Callable[..., Any], name: str) -> None:
    """Add the flag of one setting, by calling `add` as a parser's `add_argument`."""
    flag, setting = "--" + name.replace("_", "-"), SETTINGS[name]
    if setting.kind is bool:
        add(flag, action="store_true", help=setting.help)
    elif setting.kind is int and not setting.choices:
        add(flag, type=positive if setting.least > 0 else int, metavar="N", help=setting.help)
    elif name == "memory":
        add(flag, metavar="SIZE", help=setting.help)
    else:
        add(flag, type=setting.kind, choices=setting.choices, help=setting.help)


def add_memory_option(parser: argparse.ArgumentParser) -> None:
    """Add `--memory` to a command that reduces nothing. `main` puts the bound in force."""
    add_setting(parser.add_argument, "memory")


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the algorithm and the scheduler."""
    add = parser.add_argument_group("algorithm").add_argument
    for name in _SETTINGS:
        add_setting(add, name)
    add("--verify", action="store_true", help="check the result, independently of the kernels")

    add = parser.add_argument_group("scheduling").add_argument
    add(
        "--scheduler",
        metavar="NAME",
        help=f"{', '.join(BUILT_IN)}, an installed one or file.py:Class "
        "(default: serial, or work_stealing with more than one thread)",
    )
    add("--threads", type=positive, metavar="N", help="busy threads at most")
    add("--address", metavar="URL", help="the Dask cluster that `distributed` should use")
    add("--pinning", metavar="POLICY", help="none, compact or scatter: binds workers to cores")
    add(
        "--placement",
        metavar="POLICY",
        help="first-touch, interleave, replicate or homes: lays memory over NUMA nodes",
    )
    add(
        "--option",
        type=_key_and_value,
        action="append",
        default=[],
        dest="scheduler_options",
        metavar="KEY=VALUE",
        help="any other option of the scheduler; may be repeated",
    )


def run_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `gbla.echelon` for the flags given; none if a command has none."""
    given = {
        name: value
        for name, value in vars(args).items()
        if value is not None and value is not False
    }
    keywords = {name: given[name] for name in (*_SETTINGS, *_RUNNING) if name in given}
    options = dict(given.get("scheduler_options", ()))
    options |= {name: given[name] for name in ("pinning", "placement") if name in given}
    return keywords | ({"scheduler_options": options} if options else {})


def check_run_keywords(keywords: dict[str, Any]) -> None:
    """Raise ValueError for what can be seen to be wrong before a matrix is loaded."""
    from schedulers.authoring.loading import is_place
    from schedulers.environment import check_choice
    from schedulers.registry import names

    Settings(**{name: keywords[name] for name in _SETTINGS if name in keywords})
    if "scheduler" in keywords and not is_place(keywords["scheduler"]):
        check_choice("scheduler", keywords["scheduler"], tuple(names()))
