"""Ctrl-C and SIGTERM end a reduction in the middle of a graph."""

import signal
import threading

import numpy as np
import pytest
from examples import nearly_triangular
from reference import from_dense

import gbla
from gbla.cli.shell import run_command
from schedulers.backends.serial import Serial

MATRIX = from_dense(nearly_triangular(np.random.default_rng(0), 7, 300, 200, 100, 0.5), 7)


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with SIGINT ignored, and Python leaves it so."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("graph", ["reduce", "eliminate/blocked", "reconstruct/write"])
def test_a_signal_cancels_the_graph_without_waiting_for_python(graph, number):
    """Python's handlers cannot run in compiled code, so the flag must be set before they do."""
    flags = []

    class Signalled(Serial):
        def execute(self, job):
            if job.graph.name == graph:
                try:
                    signal.raise_signal(number)
                finally:
                    flags.append(int(job.ledger.words[0]))
            super().execute(job)

    def command():
        gbla.echelon(
            MATRIX, reduced=True, variant="fl", elimination="blocked", scheduler=Signalled()
        )

    try:
        code = run_command(command)
    except SystemExit as ending:
        code = ending.code
    assert (code, flags) == (128 + number, [1])
