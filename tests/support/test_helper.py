import time

import pytest
from launching import ROOT

from miectorch.support.helper import Helper, HelperError


def sleeper(seconds):
    return time.sleep(seconds) or print("stray") or seconds


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


def test_a_busy_helper_ends_with_its_parent():
    helper = Helper()
    helper.send(sleeper, 0.01)
    assert helper.receive() == 0.01
    helper.send(sleeper, 3600)
    helper.process.stdin.close()  # as the parent's death does
    helper.process.wait(60)
    helper.close()


def test_a_failed_helper_is_reported(capfd):
    helper = Helper()
    for _ in range(2):
        helper.send(sleeper, "not a number")
        with pytest.raises(HelperError, match="status 1"):
            helper.receive()
    helper.close()
    assert "TypeError" in capfd.readouterr().err
