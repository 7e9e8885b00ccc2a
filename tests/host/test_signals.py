"""fvi leaves the process's signals as it found them."""

import sys

import pytest

from tests.support import run_python

pytestmark = [pytest.mark.petsc, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

HOST = """
    import ctypes, faulthandler, os, signal, sys, threading

    def dispositions():
        found = {}
        for number in signal.valid_signals():
            action = ctypes.create_string_buffer(512)
            ctypes.CDLL(None).sigaction(int(number), None, action)
            found[number] = action.raw[:8], signal.getsignal(number)  # The handler comes first.
        return found, signal.pthread_sigmask(signal.SIG_BLOCK, [])

    heard = []
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # As under nohup.
    signal.signal(signal.SIGUSR1, lambda *_: heard.append("USR1"))
    signal.signal(signal.SIGTERM, lambda *_: heard.append("TERM"))
    faulthandler.enable()
    faulthandler.register(signal.SIGTERM, open(os.devnull, "w"), chain=True)  # Set in C.
    before = dispositions()

    import fvi
    first_use = threading.Thread(target=fvi.Euclidean, args=[3])
    first_use.start() if sys.argv[2] == "thread" else first_use.run()
    sys.argv[2] == "thread" and first_use.join()
    problem = fvi.catalog.load("obstacle-ball", cells=8)
    assert fvi.solve(problem, checkpoint=sys.argv[1]).converged
    assert dispositions() == before

    for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGTERM):
        signal.raise_signal(number)
    assert heard == ["USR1", "TERM"]
    reader, writer = os.pipe()
    os.close(reader)
    try:
        os.write(writer, b"x")
    except BrokenPipeError:
        print("survived")
"""


@pytest.mark.parametrize(("ranks", "where"), [(1, "thread"), (2, "main")])
def test_every_disposition_stays(ranks, where, tmp_path):
    done = run_python(HOST, tmp_path / "run.fvi", where, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("survived") == ranks
