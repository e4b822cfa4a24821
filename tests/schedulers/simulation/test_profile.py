"""Reading, changing and writing the profile of a machine."""

import pytest

from schedulers.simulation.profile import Machine, shipped_names, sweep


@pytest.mark.parametrize("name", shipped_names())
def test_a_profile_is_read_back_as_it_was_written(name, tmp_path):
    machine = Machine.load(name)
    machine.save(tmp_path / "a:b=c.toml")
    assert Machine.load(tmp_path / "a:b=c.toml") == machine
    assert (machine.cores, len(machine.topology.nodes)) == (32, machine.nodes)


def test_values_are_changed_and_swept():
    machines = sweep("paper:remote_bandwidth=1,2.5,cache_size=1MiB,threads.lock=3,4")
    found = [(one.remote_bandwidth, one.cache_size, one.costs["threads"].lock) for one in machines]
    assert found == [(1, 2**20, 3), (1, 2**20, 4), (2.5, 2**20, 3), (2.5, 2**20, 4)]
    assert machines[-1].name == "paper:remote_bandwidth=2.5,cache_size=1MiB,threads.lock=4"


def test_a_machine_that_is_too_small_is_extended_and_says_so():
    paper = Machine.load("paper")
    assert paper.with_room_for(32) is paper
    larger = paper.with_room_for(33)
    assert (larger.name, larger.distances[4, 0]) == ("paper, extended to 5 nodes", 30)
    one = Machine("one", 1, 2, 1, 1 << 20, 10, 20, 15, 15).with_room_for(7)
    assert (one.nodes, one.cores, one.caches_per_node, one.node_bandwidth) == (1, 8, 4, 60)
    assert [cpu.cache for cpu in one.topology.cpus] == [0, 0, 2, 2, 4, 4, 6, 6]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("papr", r"no shipped profile \(cori-haswell, paper\)"),
        ("paper:node=2", "no key 'node'; choose from"),
        ("paper:nodes=0", "nodes must be a whole number"),
        ("paper:nodes=2", "or 2 rows of 2"),
        ("paper:remote_bandwidth=fast", r"remote_bandwidth \(in GB/s\) must be a number"),
        ("paper:remote_bandwidth=nan", "must be a number"),
        ("paper:cache_size=big", "cache_size must be a size"),
        ("paper:threads.lock=-1", "costs.threads.lock must be a number of at least 0"),
        ("paper:threads.look=1", "costs.threads has no key 'look'"),
        ("paper:tbb.lock=1", "no costs for 'tbb'"),
        ("paper:threads.submission=soon", "must be one of none"),
        ("paper:distance=11,distance=12", "given twice"),
        ("paper:distance=11,12", "a sweep of 2 machines"),
    ],
)
def test_a_bad_name_or_change_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        Machine.load(text)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"cores": 2}', "not a profile in TOML"),
        (b"\xff\xfe", "not a profile in TOML"),
        (b"nodes = 2", "has the line `version = 1`"),
        (b"version = 2", "has version 2, and this release reads version 1"),
        (b"version = 1\nnodes = 2", "lacks cores_per_node, cache_size, core_bandwidth"),
    ],
)
def test_a_bad_file_is_refused_by_name(content, words, tmp_path):
    (tmp_path / "mine.toml").write_bytes(content)
    with pytest.raises(ValueError, match=f"mine.toml: .*{words}"):
        Machine.load(tmp_path / "mine.toml")
