"""What all rigs share: a folder that outlasts the tests, and packages from Debian."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import platformdirs

PROJECT = Path(__file__).resolve().parents[2]
WORK = Path(os.environ.get("GBLA_RIGS") or platformdirs.user_cache_path("gbla") / "rigs").resolve()
BIN = Path(sys.executable).parent


def run(*command, **keywords):
    """Return a command's output, or fail with it."""
    keywords = {"stdin": subprocess.DEVNULL, "timeout": 3600, "errors": "replace"} | keywords
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **keywords)
    assert done.returncode == 0, f"{command[0]} ended with {done.returncode}:\n{done.stdout}"
    return done.stdout


@functools.cache
def apt():
    """Return the command that installs and downloads, with its lists up to date."""
    assert os.geteuid() == 0, "the rigs install packages and make namespaces, which needs root"
    run("apt-get", "update", "-qq")
    return "apt-get", "-y", "-qq", "--no-install-recommends"


def install(*packages):
    status = ["dpkg-query", "--show", "--showformat=${db:Status-Status}"]
    missing = [
        name
        for name in packages
        if subprocess.run([*status, name], capture_output=True).stdout != b"installed"
    ]
    if missing:
        run(*apt(), "install", *missing, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})


def once(name):
    """Make a function that fills a folder of `WORK` return that folder, filled only at first."""

    def decorate(fill):
        def filled():
            if not ((folder := WORK / name) / "complete").exists():
                folder.mkdir(parents=True, exist_ok=True)
                fill(folder)
                (folder / "complete").touch()
            return folder

        return filled

    return decorate


def unpack(source, target):
    """Unpack the Debian packages of one folder into another, without installing them."""
    for package in source.glob("*.deb"):
        run("dpkg-deb", "--extract", package, target)
        package.unlink()


def environment(**changes):
    """Return the variables of a user of this checkout, without those that the tests set."""
    path = f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin"
    usual = {"PATH": path, "PYTHONPATH": f"{PROJECT}:{PROJECT / 'tests'}", "LANG": "C.UTF-8"}
    usual |= {"HOME": Path.home(), "GBLA_CACHE": WORK / "share/matrices", "GBLA_DISTURBANCE": "inf"}
    return {name: str(value) for name, value in (usual | changes).items()}
