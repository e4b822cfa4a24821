"""Put a cluster through one case, and print a line of JSON: python cases.py CASE MATRIX

share             how much of the workers' CPU time is inside Dask's tasks
kill-products     one of three workers gets SIGKILL while it reduces rows
kill-elimination  the same, while it updates a panel
late              a second worker starts after the reduction has
idle              Dask's scheduler has an idle timeout of 5 s
bound             four loopback workers, under a bound of 1900MiB
link              two workers in network namespaces, with links of 1 Gb/s and their own /tmp and
                  cache. Run it as root, under `unshare --net --mount`.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import distributed
import psutil

import gbla
import schedulers

case, name = sys.argv[1:3]
HOST = "10.77.0.1" if case == "link" else "127.0.0.1"
SHAPE = "root tbf rate 1gbit burst 512kb latency 50ms"
# Only the installation stays in common. Compiled code is copied, to save compiling it again.
OWN_FOLDERS = """set -e; mount -t tmpfs own /tmp; mount -t tmpfs own /dev/shm; cd /tmp
cp -a ~/.cache/gbla/code .; mount -t tmpfs own ~/.cache/gbla; mv code ~/.cache/gbla
exec "$@"
"""
KEYS = """way groups workers retries tasks_redone bytes_moved bytes_from_client
bytes_between_workers bytes_to_client worker_peaks_mib memory d_rows d_columns d_rank"""
folder, started = tempfile.TemporaryDirectory(), []
found = {"case": case, "matrix": name, "dask": distributed.__version__}


def start(*words, prefix=()):
    command = [*prefix, sys.executable, "-m", "dask", *words]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    started.append(subprocess.Popen(command, cwd=folder.name, stderr=subprocess.DEVNULL))


def start_worker(address, number):
    host, prefix = HOST, []
    if case == "link":
        host, space = f"10.77.0.{number + 2}", f"w{number}"
        script = f"""ip netns add {space}
        ip link add {space} type veth peer name eth0 netns {space}
        ip link set {space} master br0 up; tc qdisc add dev {space} {SHAPE}
        ip -n {space} link set lo up; ip -n {space} address add {host}/24 dev eth0
        ip -n {space} link set eth0 up; tc -n {space} qdisc add dev eth0 {SHAPE}"""
        subprocess.run(["sh", "-ec", script], check=True)
        prefix = ["ip", "netns", "exec", space, "sh", "-c", OWN_FOLDERS, "sh"]
    options = "--nthreads", "1", "--no-nanny", "--memory-limit", "0", "--local-directory", "."
    start("worker", address, "--host", host, *options, prefix=prefix)


def busy_with(client, step):
    return [a for a, keys in client.processing().items() if any(k.startswith(step) for k in keys)]


def interfere(client, pids):
    step = "update-panel" if case == "kill-elimination" else "reduce-rows"
    while not busy_with(client, step):
        time.sleep(0.02)
    time.sleep(1 if case == "kill-products" else 0.05)
    if case == "late":
        start_worker(client.scheduler.address, 1)
    else:
        os.kill(pids[busy_with(client, step)[0]], 9)
        found["killed_during"] = step


def task_threads():
    return [thread.native_id for thread in threading.enumerate() if "Dask-Default" in thread.name]


def cpu_seconds(client, pids):
    """Return the workers' CPU time in the threads that run Dask's tasks, and in all threads."""
    ours, inside, whole = client.run(task_threads), 0, 0
    for address, pid in pids.items():
        process = psutil.Process(pid)
        inside += sum(sum(thread[1:]) for thread in process.threads() if thread.id in ours[address])
        whole += sum(process.cpu_times()[:2])
    return inside, whole


def on_a_started_cluster(matrix, small):
    if case == "link":
        if list(psutil.net_if_stats()) != ["lo"]:
            sys.exit("run this case under unshare --net --mount")
        script = f"""mount -t tmpfs run /run; ip link set lo up; ip link add br0 type bridge
        ip address add {HOST}/24 dev br0; ip link set br0 up"""
        subprocess.run(["sh", "-ec", script], check=True)
    file, timeout = f"{folder.name}/scheduler.json", ["--idle-timeout", "5s"] * (case == "idle")
    start("scheduler", "--host", HOST, "--port", "0", "--scheduler-file", file, *timeout)
    with distributed.Client(scheduler_file=file, timeout=200) as client:
        waiting = client.submit(int)  # so that the cluster is not idle while its workers start
        count = 1 if case == "late" else 3 if case.startswith("kill") else 2
        for number in range(count):
            start_worker(client.scheduler.address, number)
        client.wait_for_workers(count, 200)
        waiting.result()
        pids = client.run(os.getpid)
        with schedulers.create("distributed", address=client) as scheduler:
            gbla.echelon(small, scheduler=scheduler, path="packed")
            if case == "late" or case.startswith("kill"):
                threading.Thread(target=interfere, args=(client, pids), daemon=True).start()
            before, seen = cpu_seconds(client, pids), len(client.get_task_stream())
            result = gbla.echelon(matrix, scheduler=scheduler)
        stream = client.get_task_stream()[seen:]
        if case == "share":
            inside, whole = (b - a for a, b in zip(before, cpu_seconds(client, pids), strict=True))
            spans = [s for one in stream for s in one["startstops"] if s["action"] == "compute"]
            found["task_stream_seconds"] = round(sum(s["stop"] - s["start"] for s in spans), 2)
            found.update(worker_cpu_seconds=round(whole, 2), share=round(inside / whole, 4))
        elif case == "late":
            late = [one["key"] for one in stream if one["worker"] not in pids]
            found["late_worker_ran"] = sorted(map(distributed.utils.key_split, late))
        elif case == "idle":
            found["longer_than_timeout"] = result.seconds > 5
        elif case == "link":
            found["seconds"] = round(result.seconds, 2)
    return result


try:
    if case == "bound":
        result = gbla.echelon(gbla.load(name), scheduler="distributed", threads=4, memory="1900MiB")
    else:
        result = on_a_started_cluster(gbla.load(name), gbla.load("F4-kat9-mat5"))
finally:
    for process in started:
        process.kill()
        process.wait()
    folder.cleanup()
peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10
found |= {"rank": result.rank, "digest": result.digest(), "client_peak_mib": peak}
print(json.dumps(found | {key: result.details[key] for key in KEYS.split()}))
