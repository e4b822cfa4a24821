"""What needs several nodes to go wrong: the bound on memory, remote bytes, and the suite `numa`."""

import json

import pytest
from rigs import guest

import experiments

MIB = 1 << 20
REPLICATE = (
    "python -m memory.measured reduce F4-kat11-mat9 --json --scheduler work_stealing --threads 4 "
    "--pinning scatter --placement replicate --memory"
)
AVAILABLE = "python -c 'from schedulers.support.memory import *; print(available_memory())'"
MEMORY = f"""
{REPLICATE} 410MiB > tight.json 2> tight.txt
advice=$(sed -n 's/.*the least that would do is //p' tight.txt)
{REPLICATE} ${{advice:-410MiB}} > advised.json
{AVAILABLE} > all
numactl --membind=1 {AVAILABLE} > membind
echo +cpuset > /sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/job
echo 2 > /sys/fs/cgroup/job/cpuset.mems
echo $$ > /sys/fs/cgroup/job/cgroup.procs
{AVAILABLE} > cpuset
"""


@pytest.fixture(scope="module")
def memory():
    guest.rehearse(f"{REPLICATE} 4GiB; {REPLICATE} 410MiB")
    guest.run("four", MEMORY, folder := guest.new_folder("memory"))
    return folder


def test_the_copies_of_replicate_stay_within_the_bound(memory):
    tight, advised = (
        [json.loads(line) for line in (memory / name).read_text().splitlines()]
        for name in ("tight.json", "advised.json")
    )
    assert tight[-1]["peak"] <= 410 * MIB
    assert tight[-1]["code"] == 0 or not tight[-1]["arithmetic"]
    report, measured = advised
    assert measured["code"] == 0 and measured["peak"] <= report["memory"]
    assert (report["placement"], report["denied"]) == ("replicate", "")


@pytest.mark.parametrize("way", ["membind", "cpuset"])
def test_only_the_allowed_nodes_memory_is_available(memory, way):
    everything, confined = (int((memory / name).read_text()) for name in ("all", way))
    assert everything > 4096 * MIB and 512 * MIB < confined < 1536 * MIB


@pytest.fixture(scope="module")
def shares():
    guest.rehearse("python -m rigs.remote shares.json 4")
    guest.run("four", "python -m rigs.remote shares.json 4", folder := guest.new_folder("remote"))
    return json.loads((folder / "shares.json").read_text())


@pytest.mark.parametrize("work", ["reduction", "cholesky"])
def test_locality_takes_at_most_half_as_much_from_other_nodes(shares, work):
    stealing, locality = shares[f"{work} work_stealing"], shares[f"{work} locality"]
    for found in (stealing, locality):
        assert found["record"] == pytest.approx(found["kernel"], abs=0.05)
    assert 0 < locality["kernel"] <= stealing["kernel"] / 2


def test_the_suite_numa_goes_from_the_machine_to_a_report():
    # An emulated run takes a quarter of a minute, so this is a sixth of the suite's configurations.
    small = "--matrix F4-kat9-mat5 --path packed --repeat 1 --pinning scatter"
    part = "--table work_stealing --table locality"
    script = f"gbla-bench machine; gbla-bench run numa {small} {part} --out results --threads"
    guest.rehearse(f"{script} 1,2")
    output = guest.run("four", f"{script} two-nodes,cores", folder := guest.new_folder("numa"))
    runs = experiments.load(folder / "results")
    assert set(runs["status"]) == {"ok"} and set(runs["threads"]) == {1, 4, 8}, output
    spread = runs.query("threads == 8 and placement == 'interleave'")
    assert len(spread) and all(text.count("node") == 4 for text in spread["page_nodes"])
    assert "interleave" in (folder / "results/report.html").read_text(encoding="utf-8")
