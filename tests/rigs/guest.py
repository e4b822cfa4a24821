"""Linux with several NUMA nodes, under QEMU's emulation. It shows places, and nothing of speed.

The guest has no network device. It sees the host's files read-only, and can write to `SHARE` alone.
Compiling in it would take an hour, so a rehearsal on the host fills its caches first.
"""

import shlex
import shutil
import tempfile
from pathlib import Path

from rigs import host

SHARE = host.WORK / "share"
VARIABLES = host.environment(
    **{"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "", "NUMBA_NUM_THREADS": 12},
    **{"NUMBA_CACHE_DIR": SHARE / "code", "PYTHONPYCACHEPREFIX": SHARE / "bytecode"},
    **{"XDG_CACHE_HOME": SHARE / "cache", "MPLCONFIGDIR": SHARE / "matplotlib"},
)


def _node(number, cpus, memory):
    node = f"-numa node,nodeid={number}" + (f",cpus={cpus}" if cpus else "")
    backend = f"-object memory-backend-ram,id=m{number},size={memory}"
    return f"{backend} {node},memdev=m{number}" if memory else node


_QEMU = [
    "qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem -nic none",
    "-display none -monitor none -serial stdio -no-reboot",
]
_FAR = {(0, 1): 30, (0, 2): 30, (0, 3): 40, (1, 2): 12, (1, 3): 40, (2, 3): 40}
MACHINES = {
    "two": ["-m 4G -smp 4,sockets=2,cores=2", _node(0, "0-1", "2G"), _node(1, "2-3", "2G")],
    "four": [
        "-m 6G -smp 8,sockets=4,cores=2",
        *(_node(k, f"{2 * k}-{2 * k + 1}", "1536M") for k in range(4)),
    ],
    # Each core has two hardware threads. Node 1 has no memory and lies near node 2, and node 3 has
    # no CPUs.
    "odd": [
        "-m 5G -smp 12,sockets=3,cores=2,threads=2",
        *(_node(0, "0-3", "2G"), _node(1, "4-7", None), _node(2, "8-11", "2G")),
        _node(3, None, "1G"),
        *(f"-numa dist,src={a},dst={b},val={value}" for (a, b), value in _FAR.items()),
    ],
}


@host.once("kernel")
def _kernel(folder):
    """Unpack Debian's kernel, and gather what its first process needs to mount the host's files."""
    apt = host.apt()
    words = host.run("apt-cache", "depends", "linux-image-amd64").split()
    package = words[words.index("Depends:") + 1]
    version = package.removeprefix("linux-image-")
    host.run(*apt, "download", package, cwd=folder)
    host.unpack(folder, whole := folder / "whole")
    if not (whole / "lib").exists():
        (whole / "lib").symlink_to("usr/lib")
    host.run("depmod", "-b", whole, version)
    wanted = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
    lines = host.run("modprobe", "-d", whole, "-S", version, "--show-depends", "-a", *wanted)
    modules = dict.fromkeys(word for word in lines.split() if ".ko" in word)
    for name in ("bin", "modules", "host", "new", "upper", "proc"):
        (folder / "root" / name).mkdir(parents=True, exist_ok=True)
    for number, module in enumerate(modules):
        shutil.copy(module, folder / f"root/modules/{number:02}-{Path(module).name}")
    shutil.copy(shutil.which("busybox"), folder / "root/bin")
    shutil.copy(whole / f"boot/vmlinuz-{version}", folder / "vmlinuz")
    shutil.rmtree(whole)


def new_folder(name):
    """Return an empty folder that the guest can write, and that is kept for looking at."""
    shutil.rmtree(folder := SHARE / name, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def rehearse(script):
    """Run a shell script on the host, so that the guest finds all that it uses compiled."""
    SHARE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        host.run("bash", "-ec", script, env=VARIABLES, cwd=folder)


def run(machine, script, folder, seconds=3000):
    """Run a shell script in the guest, within a folder from `new_folder`. Return its output."""
    host.install("qemu-system-x86", "busybox-static", "cpio", "kmod", "numactl")
    kernel = _kernel()
    exports = "".join(f"export {name}={shlex.quote(value)}\n" for name, value in VARIABLES.items())
    (folder / "script").write_text(f"{exports}cd {shlex.quote(str(folder))}\n{script}\n")
    with tempfile.TemporaryDirectory() as scratch:
        root = shutil.copytree(kernel / "root", Path(scratch, "root"))
        shutil.copy(Path(__file__).with_name("guest-init.sh"), root / "init")
        (root / "places").write_text(f"{SHARE}\n{folder}\n")
        host.run("sh", "-c", "find . | cpio --quiet -o -H newc > ../initrd", cwd=root)
        files = "local,security_model=none,multidevs=remap,path="
        console = host.run(
            *" ".join([*_QEMU, *MACHINES[machine]]).split(),
            *("-kernel", kernel / "vmlinuz", "-initrd", root.with_name("initrd")),
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable numa_balancing=disable",
            *("-virtfs", f"{files}/,mount_tag=host,readonly=on"),
            *("-virtfs", f"{files}{SHARE},mount_tag=share"),
            timeout=seconds,
        )
    output = (folder / "output").read_text() if (folder / "output").exists() else ""
    assert "the script ended with 0" in console, console + output
    return output
