"""The memory that control groups and NUMA nodes leave, read from trees as batch systems make."""

import pytest

from schedulers.support.memory import memory_pools

VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/memory.max": "1000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 100\nfile 800\nshmem 600\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/step/memory.stat": "anon 100\nfile 800\nshmem 600\n",
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:hugetlb,memory:/job\n",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "1000\n",
    "sys/fs/cgroup/memory/job/memory.stat": "total_cache 800\ntotal_rss 100\ntotal_shmem 600\n",
}
HIDDEN_ANCESTOR = {  # in a container, whose own group is mounted as the root
    "proc/self/cgroup": "4:memory:/docker/abc\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
    "sys/fs/cgroup/memory/memory.stat": "hierarchical_memory_limit 1000\ntotal_rss 700\n",
}
NODES = {"proc/meminfo": "MemAvailable:  5000 kB\n"} | {
    f"sys/devices/system/node/node{node}/meminfo": "".join(
        f"Node {node} {name}:   {size} kB\n"
        for name, size in [
            *[("MemTotal", 9999), ("MemFree", 1000 + node), ("Active(anon)", 500)],
            *[("Active(file)", 100), ("Inactive(file)", 10)],
        ]
    )
    for node in range(4)
}


def least(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return min(memory_pools(root).values())


@pytest.mark.parametrize(
    "files", [VERSION_2, VERSION_1, HIDDEN_ANCESTOR], ids=["v2", "v1", "docker"]
)
def test_shared_memory_counts_against_the_limit_and_cached_files_do_not(tmp_path, files):
    assert least(tmp_path, files) == 300


def test_the_tightest_of_nested_groups_holds(tmp_path):
    assert least(tmp_path, VERSION_2 | {"sys/fs/cgroup/job/step/memory.high": "900\n"}) == 200


@pytest.mark.parametrize(
    ("cpuset", "policy", "kib"),
    [
        ("0-3", "default", 5000),
        ("0-3", "prefer:1", 5000),
        ("0-3", "interleave:0-1", 5000),  # which falls back on other nodes
        ("2", "default", 1112),
        ("0-3", "bind:1", 1111),
        ("1-3", "bind=static:0-1,3", 1111 + 1113),
    ],
)
def test_only_the_allowed_nodes_count(tmp_path, cpuset, policy, kib):
    process = {
        "proc/self/status": f"Mems_allowed_list:\t{cpuset}\n",
        "proc/self/numa_maps": f"55d0c4a00000 {policy} file=/usr/bin/python mapped=3 N0=3\n",
    }
    assert least(tmp_path, NODES | process) == 1024 * kib
