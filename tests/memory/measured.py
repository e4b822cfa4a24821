"""Runs the command `gbla`, and then prints its peak memory and whether it did any arithmetic."""

import json
import sys
from pathlib import Path

from gbla.cli.main import main
from gbla.reduction.context import Context
from schedulers.machine.sysfs import read_field

phases, begin = set(), Context.begin
Context.begin = lambda self, phase: phases.add(phase) or begin(self, phase)
if __name__ == "__main__":
    code = main(sys.argv[1:])
    peak = 1024 * int(read_field(Path("/proc/self/status"), "VmHWM"))
    print(json.dumps({"code": code, "peak": peak, "arithmetic": bool(phases - {"splice"})}))
