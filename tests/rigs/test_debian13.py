"""StarPU 1.4 as Debian 13 builds it, with that release's C library and libgomp."""

import sys

from rigs import host

LIBRARIES = "/usr/lib/x86_64-linux-gnu"
PROGRAM = """
import gbla, schedulers
matrix = gbla.load("F4-kat7-mat4")
cases = [("starpu", {}), ("openmp", {"priorities": True}), ("starpu", {"policy": "dmdas"})]
for name, options in cases:
    result = gbla.echelon(matrix, scheduler=name, threads=2, scheduler_options=options)
    assert result.digest() == gbla.echelon(matrix).digest()
    print(result.details["library_version"] if name == "starpu" else result.details["priorities"])
try:
    schedulers.create("starpu", 33).start()
except ValueError as error:
    print(error)
"""


@host.once("debian13")
def debian13(folder):
    """Unpack StarPU and all that it needs, from the mirror that this machine has for Debian."""
    apt = host.apt()
    wanted = ["Identifier: Packages", "Origin: Debian", "Label: Debian"]
    mirror = host.run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()[0]
    keys = "/usr/share/keyrings/debian-archive-keyring.gpg"
    (folder / "sources.list").write_text(f"deb [signed-by={keys}] {mirror} trixie main\n")
    (folder / "status").touch()
    for name in ("lists/partial", "archives/partial"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    places = {"Etc::sourcelist": "sources.list", "Etc::sourceparts": "none", "Cache": "."}
    places |= {"State::lists": "lists", "State::status": "status"}
    own = [f"-oDir::{key}={folder / name}" for key, name in places.items()]
    host.run(*apt, *own, "update")
    host.run(*apt, *own, "install", "--download-only", "libstarpu-1.4-6")
    host.unpack(folder / "archives", folder / "root")


def with_its_libraries(*command):
    """Run a command in a mount namespace of its own, where those libraries hide the host's."""
    layers = f"lowerdir={debian13() / 'root'}{LIBRARIES}:{LIBRARIES}"
    script = f'mount -t overlay debian13 -o "$0" {LIBRARIES} && exec "$@"'
    variables = host.environment(GBLA_TEST_RUNTIMES=1)
    words = "unshare", "--mount", "sh", "-c", script, layers, *command
    return host.run(*words, env=variables, cwd=host.PROJECT)


def test_starpu_starts_in_silence_and_leaves_openmp_its_priorities():
    with_its_libraries("gbla", "info", "F4-kat7-mat4")  # whose generation says what it does
    first, priorities, second, refusal = with_its_libraries(
        sys.executable, "-c", PROGRAM
    ).splitlines()
    assert first == second and first.startswith("StarPU 1.4.")
    assert priorities == "critical-path" and "gave 32 of the 33 workers" in refusal


def test_the_tests_of_the_runtimes_pass():
    assert " passed" in with_its_libraries("pytest", "-q", "tests/schedulers/backends/runtimes")
