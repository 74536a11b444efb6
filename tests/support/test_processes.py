import os
import subprocess
import sys

import psutil
import pytest

from miectorch._support.processes import Helper, HelperError, answer

ORPHANING = """
import os, time
from miectorch._support.processes import Helper, answer
helper = Helper()
print(answer(helper.submit(os.getpid)), flush=True)
helper.submit(time.sleep, 3600)
time.sleep(3600)
"""


def test_a_busy_helper_ends_with_its_parent():
    with subprocess.Popen([sys.executable, "-c", ORPHANING], stdout=subprocess.PIPE) as parent:
        helper = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    alive = psutil.wait_procs([helper], 5)[1]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


def test_a_helpers_error_and_its_death_are_reported():
    helper = Helper()
    with pytest.raises(ValueError, match="not a number"):
        answer(helper.submit(int, "not a number"))
    for task in ((os._exit, 1), (int,)):
        with pytest.raises(HelperError, match="--threads 1"):
            answer(helper.submit(*task))
    helper.close()
