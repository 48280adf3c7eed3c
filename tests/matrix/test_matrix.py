"""Each tool's verdict on a slow or failed write, against the bucket and against the manual."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import pytest

from tests.matrix.clients import CLIENTS, DOOMED, NEED_LOCKS, PATIENT_OBSTORE, Place
from tests.matrix.troubles import CALLS, TROUBLES, reply_lost, slow
from tests.support.process import GatewayProcess, wait_until
from tests.support.stack import CLOUDS, gateway_settings
from tests.support.uploads import random_bytes

pytestmark = pytest.mark.timeout(900)

PAGE = Path(__file__).parents[2] / "docs" / "slow-replies.md"
# By whether the tool reports success, and whether the bucket shows the job done.
VERDICTS = {
    (True, True): "ok",
    (False, False): "error",
    (False, True): "false error",
    (True, False): "FALSE SUCCESS",
}
IS_DONE = {
    "upload": lambda place: place.holds_file("file"),
    "copy": lambda place: place.holds_file("copy"),
    "delete": lambda place: not any(map(place.entries, DOOMED)),
}


def in_the_manual(client, kind):
    row = re.search(rf"^\| {client} \|[^|]+\| {kind} \|(.*)\|$", PAGE.read_text(), re.MULTILINE)
    return row and [cell.partition("(")[0].strip(" *") for cell in row[1].split("|")]


def play(gateway, vendor, place, kind, job, trouble):
    data = random_bytes(job.size)
    place.home.mkdir()
    (place.home / "file").write_bytes(data)
    place.s3.create_bucket(Bucket=place.bucket)
    for key in {"copy": ["source"], "delete": DOOMED}.get(kind, ()):
        place.s3.put_object(Bucket=place.bucket, Key=key, Body=data)
    if job.prepare:
        assert (prepared := job.prepare(place))[0] == 0, prepared
    is_done = job.is_done or IS_DONE[kind]
    assert not is_done(place)
    vendor.proxy.reset()
    trouble(vendor, kind)

    status, output, complaints = job.run(place)
    # A tool that has given up may leave work behind that still lands.
    wait_until(lambda: not gateway.metric("s3gateway_requests_in_flight", backend=place.bucket), 90)
    report = f"{place.bucket}: exit status {status}\n{(output + complaints)[-700:]}"
    assert any(map(CALLS[kind], vendor.proxy.seen)), f"it never made the call. {report}"
    print(report)
    return VERDICTS[status == 0, is_done(place)]


def rows_of(lab, folder, cloud, jobs, troubles, has_locks=False):
    """Each job's verdicts. The cells run side by side, each with its own emulator and backend."""
    cells = {
        f"{kind}-{trouble.__name__.replace('_', '-')}": (kind, job, trouble)
        for kind, job in jobs.items()
        for trouble in troubles
    }
    vendors = {name: lab.vendor(cloud, proxied=True) for name in cells}
    settings = gateway_settings(
        {name: vendor.backend() for name, vendor in vendors.items()},
        buckets={name: {"backend": name} for name in cells},
        **{"locks": {"file": str(folder / "locks")}} if has_locks else {},
    )
    rows = {kind: [] for kind in jobs}
    with GatewayProcess(folder, settings) as gateway, ThreadPoolExecutor(len(cells)) as pool:
        places = {name: Place(folder / name, gateway.url, name, gateway.s3) for name in cells}
        verdicts = pool.map(lambda at: play(gateway, vendors[at], places[at], *cells[at]), cells)
        for (kind, *_), verdict in zip(cells.values(), verdicts, strict=True):
            rows[kind].append(verdict)
    for each in filter(Path.is_dir, folder.iterdir()):  # they hold large files
        shutil.rmtree(each)
    return rows


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("cloud", CLOUDS)
def test_the_tools_verdict_is_no_false_success_and_as_the_manual_says(lab, tmp_path, cloud, client):
    rows = rows_of(lab, tmp_path, cloud, CLIENTS[client], TROUBLES, client in NEED_LOCKS)
    assert "FALSE SUCCESS" not in chain(*rows.values())
    assert rows == {kind: in_the_manual(client, kind) for kind in rows}


@pytest.mark.parametrize("cloud", CLOUDS)
def test_locks_are_the_remedy_for_a_lost_reply(lab, tmp_path, cloud):
    """obstore has the most false errors without them."""
    rows = rows_of(lab, tmp_path, cloud, CLIENTS["obstore"], [reply_lost], has_locks=True)
    assert rows == {"upload": ["ok"], "copy": ["ok"], "delete": ["ok"]}


def test_a_longer_time_out_is_the_remedy_for_object_store(lab, tmp_path):
    rows = rows_of(lab, tmp_path, "oss", PATIENT_OBSTORE, [slow])
    assert rows == {"copy": ["ok"], "delete": ["ok"]}
