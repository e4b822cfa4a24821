"""Sysfs trees: small made-up ones, and those of real machines in the reference folder."""

import csv
import tarfile

from reference import SHARED

SYSTEM = "sys/devices/system"


def write(root, files, ending="\n"):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}{ending}")
    return root


def listed(numbers):
    return ",".join(map(str, numbers))


def server(nodes=(0, 1, 2, 3), cores=4, threads=2, without_cpus=()):
    """The files of a machine with `cores` on each node. Siblings are numbered a machine apart."""
    total, every = len(nodes) * cores, sorted([*nodes, *without_cpus])
    files = {"cpu/online": f"0-{total * threads - 1}"}
    files["node/online"] = files["node/has_memory"] = listed(every)
    for node in every:
        first = nodes.index(node) * cores if node in nodes else 0
        cpus = [first + k + total * t for t in range(threads) for k in range(cores)]
        cpus = cpus if node in nodes else []
        files[f"node/node{node}/cpulist"] = listed(cpus)
        files[f"node/node{node}/meminfo"] = f"\nNode {node} MemTotal:       16777216 kB"
        distances = (10 if other == node else 20 + abs(other - node) for other in every)
        files[f"node/node{node}/distance"] = " ".join(map(str, distances))
        for cpu in cpus:
            siblings = range(cpu % total, total * threads, total)
            files[f"cpu/cpu{cpu}/topology/thread_siblings_list"] = listed(siblings)
            files[f"cpu/cpu{cpu}/cache/index3/shared_cpu_list"] = listed(cpus)
    return {f"{SYSTEM}/{name}": text for name, text in files.items()}


def real_machines():
    """The lines of the real machines' expected.csv, or none without the reference folder."""
    if not SHARED.is_dir():
        return []
    with open(SHARED / "machines" / "expected.csv") as file:
        return list(csv.DictReader(file))


def unpack(name, folder):
    """Unpack most of a real machine's archive, and return the root of its tree."""
    unread = ("/index0/", "/index1/", "/cpuidle/", "/power/", "/pci", "/device-tree/", "/memory/")
    with tarfile.open(SHARED / "machines" / name) as archive:
        for member in archive:
            wanted = member.isfile() or member.name.endswith("/cpufreq")  # which may be a link
            if wanted and not any(part in member.name for part in unread):
                archive.extract(member, folder, set_attrs=False, filter="data")
    (root,) = folder.iterdir()
    return root
