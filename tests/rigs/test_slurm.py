"""The manual's two SLURM scripts, as they are printed there, under a real SLURM."""

import os
import re
from pathlib import Path

import pytest
from rigs import host

import experiments
import gbla


def printed(page, pattern):
    """Return the one piece of a page of the manual that matches."""
    (found,) = re.findall(pattern, (host.PROJECT / "docs" / page).read_text(), re.DOTALL)
    return found


def batch_script(page):
    return printed(page, r"```\w*\n(#!/bin/bash\n#SBATCH.*?)```")


@pytest.fixture
def slurm(tmp_path):
    """Run a script on a private cluster, in a home that has gbla where the manual puts it."""
    host.install("slurmctld", "slurmd", "slurm-client", "munge", "iproute2")
    (tmp_path / "gbla").mkdir()
    for place in ("gbla-env", "gbla/.venv"):
        (tmp_path / place).symlink_to(host.BIN.parent)
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"  # for the compiled code
    variables = host.environment(HOME=tmp_path, XDG_CACHE_HOME=cache)

    def run(nodes, cpus, script):
        rig = Path(__file__).with_name("slurm.sh")
        return host.run("bash", rig, tmp_path, str(nodes), str(cpus), script, env=variables)

    return run


def test_the_cluster_script_prints_the_rank_and_little_else(slurm, tmp_path):
    (tmp_path / "cluster.sbatch").write_text(batch_script("clusters.md"))
    matrix = gbla.load("F4-kat9-mat5")
    gbla.save(matrix, tmp_path / "matrix.gbm.gz")
    slurm(4, 32, "sbatch --wait cluster.sbatch || { cat slurm-1.out; false; }")
    lines = (tmp_path / "slurm-1.out").read_text().splitlines()
    assert any(re.search(rf"\b{gbla.rank(matrix)}\b", line) for line in lines), lines
    assert len(lines) <= 10 and not any("Traceback" in line for line in lines), lines


# The job's limit is lowered once it has samples, so that SLURM ends it in the middle of its work.
TWO_JOBS = """
sbatch big.sbatch
for _ in $(seq 900); do
  [ "$(cat results/big/runs.csv 2> /dev/null | wc -l)" -gt 6 ] && break
  sleep 1
done
scontrol update JobId=1 EndTime=now+1
while [ -n "$(squeue --noheader)" ]; do sleep 1; done
scontrol show job 1
cp -r results/big first
"""


def test_the_big_machines_script_meets_its_time_limit_and_resumes(slurm, tmp_path):
    (tmp_path / "big.sbatch").write_text(batch_script("big-machine.md"))
    suite = printed("big-machine.md", r"cat > big.toml <<'END'\n(.*?)END\n")
    suite = re.sub(
        r"matrices = .*", 'matrices = ["F4-kat10-mat6"]', suite
    )  # the script is as printed
    (tmp_path / "big.toml").write_text(suite)
    resume = printed("big-machine.md", r"\$ (sbatch --nodelist[^\n]*)")
    wait = 'while [ -n "$(squeue --noheader)" ]; do sleep 1; done; scontrol show job 2'
    states = slurm(1, len(os.sched_getaffinity(0)), f"{TWO_JOBS}{resume}\n{wait}")
    assert re.findall(r"JobState=(\w+)", states) == ["TIMEOUT", "COMPLETED"]

    first, both = (experiments.load(tmp_path / name) for name in ("first", "results/big"))
    key = ["configuration", "repetition", "seconds"]
    assert 0 < len(first) < len(both)
    assert set(map(tuple, first[key].values)) <= set(map(tuple, both[key].values))
    assert set(both["status"]) == {"ok"}
    repeat = int(re.search(r"repeat = (\d+)", suite)[1])
    assert set(both.groupby("configuration")["round"].nunique()) == {repeat}
    assert set(both.groupby("configuration").size()) == {repeat}
    assert (tmp_path / "results/big/report.html").exists()
