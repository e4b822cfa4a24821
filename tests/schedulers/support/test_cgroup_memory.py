"""The memory that a control group leaves, read from trees like those that a batch system makes."""

import pytest

from schedulers.support.memory import _cgroup_room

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


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1], ids=["v2", "v1"])
def test_shared_memory_counts_against_the_limit_and_cached_files_do_not(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _cgroup_room(tmp_path) == [300]
