"""A download outlasts an outage, keeps its job, and never writes a short file."""

import pytest
from astropy.table import Table
from fickle_service import ROWS, serving

from miectorch import InputError, read_catalog
from miectorch.catalog.archive import client, cone_query, download


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(client, "_LONGEST_PAUSE", 0.05)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cone.fits"


def fetch(service, out, timeout=60, **options):
    return download("10 10", 1, out, service.url, timeout, **options)


def is_whole(out):
    return list(Table.read(out)["source_id"]) == list(range(ROWS)) and list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("step", ["poll", "fetch"])
@pytest.mark.parametrize("fault", [503, 429, "page", "hang up", "cut", "cut gzip", "cut gzip file"])
def test_an_outage_is_outlasted_with_the_same_job(out, step, fault):
    with serving(**{step: [fault] * 12}) as service:
        fetch(service, out)
    assert is_whole(out) and len(service.queries) == 2 and service.deleted == [0, 1]


@pytest.mark.parametrize(
    ("step", "fault"), [("poll", 503), ("poll", "slow"), ("fetch", "slow"), ("fetch", "cut"), ("poll", 404)]
)
def test_the_job_is_kept_past_the_timeout_and_resumed(cli, out, step, fault):
    with serving(**{step: [fault, ...]}) as service:
        command = "download", 10, 10, "--out", out, "--service", service.url
        status, _, err = cli(*command, "--radius", 1, "--timeout", 1.5)
        assert status == 2 and "--resume" in err and not service.deleted and not out.exists()
        assert fault == 404 or "did not finish in 1.5 s" in err
        service.faults = {}
        assert "has changed" in cli(*command, "--radius", 2, "--resume")[2]
        assert cli(*command, "--radius", 1, "--resume")[0] == 0
    assert is_whole(out) and len(service.queries) == 2


def test_an_expired_job_is_made_again(out):
    with serving() as service:
        service.ending = "EXECUTING"
        with pytest.raises(InputError, match="--resume"):
            fetch(service, out, 1)
        service.deleted, service.ending = [0], "COMPLETED"
        fetch(service, out, resume=True)
    assert is_whole(out) and service.queries[0] == service.queries[1]


def test_a_refusal_is_not_repeated_and_shows_its_reason(out):
    with serving(submit=[400, ...]) as service, pytest.raises(InputError, match="400: No such table <x>$"):
        fetch(service, out)
    assert service.requests == ["submit"] and not list(out.parent.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"), [({"ending": "ERROR"}, "Unknown column"), ({"sent": 200}, "has 300 sources.*only 200")]
)
def test_a_failed_or_short_result_leaves_nothing(out, change, cause):
    with serving() as service, pytest.raises(InputError, match=cause):
        vars(service).update(change)
        fetch(service, out)
    assert len(service.deleted) == len(service.queries) and not list(out.parent.iterdir())


def test_rows_that_cannot_be_counted_are_kept_with_a_warning(out, caplog):
    with serving() as service:
        service.count_ending = "ERROR"
        fetch(service, out)
    assert is_whole(out) and "could not be counted" in caplog.text


def test_names_in_capitals(out):
    with serving() as service:
        service.case = str.upper
        fetch(service, out)
    assert is_whole(out)


@pytest.mark.parametrize("suffix", [".fits", ".vot", ".ecsv"])
@pytest.mark.parametrize("release", ["dr2", "dr3", "dr4"])
def test_each_release_is_asked_for_and_recorded(cli, out, release, suffix):
    out = out.with_suffix(suffix)
    with serving() as service:
        status, _, err = cli(
            "download", 10, 10, "--radius", 1, "--out", out, "--service", service.url, "--release", release
        )
    assert status == 0 and all(f"FROM gaia{release}.gaia_source" in query for query in service.queries)
    assert read_catalog(out).gaia_release == release and ("draft" in err) == (release == "dr4")


def test_the_query_avoids_blends_and_brings_the_corrections_inputs():
    assert all("best.number_of_mates = 0" in cone_query(1, 1, 1, release) for release in ("dr2", "dr3"))
    assert "grvs_mag" in cone_query(1, 1, 1) and "rv_template_teff" in cone_query(1, 1, 1)
    assert "tentative_parallax_bias" in cone_query(1, 1, 1, "dr4")
    with pytest.raises(InputError, match="release"):
        cone_query(1, 1, 1, "dr3.x; --")
