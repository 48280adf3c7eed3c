"""`check --probe` on each store, held against what the store does when it is asked directly."""

import base64
import gzip
import hashlib
import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from urllib.parse import quote

import pytest

from gateway.commands.check import guard_trials
from tests.check.conftest import BAD, HARMLESS, check, settings_file  # noqa: F401
from tests.support import stores
from tests.support.stack import backend_settings

HOLDS, WRONG = "as assumed", "WRONG"
FULL_PART = bytes(5 * 2**20)
KEYS = {"space": "a b", "+": "c+d", "%": "e%2Ff%", "?": "g?h=i&j#k", "//": "l//m"}
KEYS |= {"Chinese": "文件/名", "./": "n/./o", "../": "p/../q"}
CONDITIONS = {
    "guard on a put": ("If-None-Match", "put"),
    "guard on a copy": ("If-None-Match", "copy"),
    "guard only at Complete": ("If-None-Match", "complete"),
    "If-Match on a put": ("If-Match", "put"),
    "If-Match on a copy": ("If-Match", "copy"),
    "If-Match at Complete": ("If-Match", "complete"),
    "If-Match on a delete": ("If-Match", "delete"),
}
RACES = {"guard in a race": "If-None-Match", "If-Match in a race": "If-Match"}


@dataclass
class Direct:
    """A bucket of a store, with nothing of the gateway's on the way."""

    store: stores.Store
    bucket: str

    def ask(self, method, key, body=b"", headers=None, query="", **more):
        target = f"/{self.bucket}/{quote(key)}{query}"
        return self.store.raw.request(method, target, body, headers, **more)

    def put(self, key, headers=None, body=b"new"):
        return self.ask("PUT", key, body, headers)

    def copy(self, key, headers=None):
        self.put("source")
        source = {"x-amz-copy-source": f"/{self.bucket}/source"}
        return self.ask("PUT", key, headers=source | (headers or {}))

    def delete(self, key, headers=None):
        return self.ask("DELETE", key, headers=headers)

    def complete(self, key, headers=None):
        return self.upload(key, {1: b"new"})(headers)

    def upload(self, key, bodies, unlisted=0, headers=None):
        """Returns a function that sends its Complete."""
        upload_id = self.ask("POST", key, headers=headers, query="?uploads").text_of("UploadId")
        query, rows = f"?uploadId={quote(upload_id, safe='')}", ""
        for number, body in bodies.items():
            part = self.ask("PUT", key, body, query=f"{query}&partNumber={number}")
            if number != unlisted:
                etag = part.headers["ETag"]
                rows += f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
        document = f"<CompleteMultipartUpload>{rows}</CompleteMultipartUpload>".encode()
        return lambda headers=None: self.ask("POST", key, document, headers, query)

    def listed(self, prefix, **more):
        page = self.store.s3.list_objects_v2(Bucket=self.bucket, Prefix=prefix, **more)
        return {each["Key"].removeprefix(prefix): each["ETag"] for each in page.get("Contents", [])}

    def holdings(self, *, with_versions):
        s3, where = self.store.s3, {"Bucket": self.bucket}
        uploads = s3.list_multipart_uploads(**where).get("Uploads", [])
        page = s3.list_object_versions(**where) if with_versions else {}
        versions = page.get("Versions", []) + page.get("DeleteMarkers", [])
        return (
            self.listed(""),
            {(each["Key"], each["UploadId"]) for each in uploads},
            {(each["Key"], each["VersionId"]) for each in versions},
        )


@dataclass
class Matching:
    """Equal to any text that fits the pattern."""

    pattern: str

    def __eq__(self, text):
        return bool(re.fullmatch(self.pattern, text))


def grouped(fates):
    """Names by their fates, as the probe prints them."""
    kinds = dict.fromkeys(filter(None, fates.values()))
    return "; ".join(f"{k}: {' '.join(n for n in fates if fates[n] == k)}" for k in kinds)


# Each of these yields a point, what must be seen there, and the verdict.


def objects(direct):
    etag, md5 = direct.put("plain").headers["ETag"], hashlib.md5(b"new").hexdigest()
    assert (etag, direct.ask("GET", "plain").body) == (f'"{md5}"', b"new")
    assert direct.ask("HEAD", "plain").headers["ETag"] == etag
    yield "write and read", "the same bytes and ETag", HOLDS
    yield "returned digest", "the right MD5", HOLDS
    direct.copy("copy")
    assert direct.ask("GET", "copy").body == b"new"
    yield "copy", "the same bytes", HOLDS

    answers = {
        "MD5": direct.put("md5", {"Content-MD5": base64.b64encode(bytes(16)).decode()}),
        "SHA-256": direct.ask("PUT", "sha", b"new", payload_hash="0" * 64),
    }
    fates = {n: "not checked" if a.status == 200 else "checked" for n, a in answers.items()}
    yield "stated digests", grouped(fates), HARMLESS if "not checked" in fates.values() else HOLDS


def headers(direct):
    sent = {
        "content-type": "application/x-other",
        "cache-control": "max-age=1",
        "content-disposition": "inline",
        "content-encoding": "gzip",
        "content-language": "en",
        "expires": "Fri, 01 Jan 2100 00:00:00 GMT",
    }
    direct.put("headers", sent | {"x-amz-meta-with_mark": "1"}, gzip.compress(b""))
    found = direct.ask("HEAD", "headers").headers
    if lost := [name for name in sent if found[name] != sent[name]]:
        yield "content headers", f"lost or changed: {', '.join(lost)}", WRONG
    else:
        yield "content headers", "all that were sent are kept", HOLDS
    if found["x-amz-meta-with-mark"] == "1":
        yield "metadata", "renamed: with_mark to with-mark", WRONG
    else:
        assert found["x-amz-meta-with_mark"] == "1"
        yield "metadata", "kept", HOLDS


def keys(direct):
    fates = {}
    for number, (label, key) in enumerate(KEYS.items()):
        status = direct.put(f"keys/{number}/{key}").status
        if (listed := list(direct.listed(f"keys/{number}/"))) != [key]:
            assert (status, len(listed)) in ((400, 0), (200, 1))
            fates[label] = "renamed" if listed else "refused"
    verdict = WRONG if "renamed" in fates.values() else HARMLESS if fates else HOLDS
    yield "awkward keys", grouped(fates) or "all read and listed unchanged", verdict


def ranges(direct):
    direct.put("ranged", body=bytes(range(32)))
    for point, asked, first, last in (
        ("closed range", "2-9", 2, 9),
        ("open range", "20-", 20, 31),
        ("suffix range", "-5", 27, 31),
        ("range past the end", "2-64", 2, 31),
    ):
        answer = direct.ask("GET", "ranged", headers={"Range": f"bytes={asked}"})
        assert answer.body == bytes(range(first, last + 1))
        yield point, f"bytes={first}-{last} for bytes={asked}", HOLDS
    direct.put("empty", body=b"")
    assert direct.ask("GET", "empty", headers={"Range": "bytes=0-"}).status == 416
    yield "range of empty object", "refused with InvalidRange", HOLDS


def listings(direct, settings):
    for point, body in (("listing lag", b"1"), ("lag of an overwrite", b"2")):
        etag = direct.put("lag/k", body=body).headers["ETag"]
        assert direct.listed("lag/")["k"].strip('"') == etag.strip('"')
        yield point, "listed at once", HOLDS
    direct.delete("lag/k")
    assert direct.listed("lag/") == {}
    yield "lag of a delete", "listed at once", HOLDS

    names = ["z", "m/n", "m-n", "d"]
    for name in names:
        direct.put(f"order/{name}")
    faults = [] if list(direct.listed("order/")) == sorted(names) else ["not in S3's order"]
    if set(direct.listed("order/", StartAfter="order/m-o")) != {"m/n", "z"}:
        faults.append("other keys than those after a marker")
    verdict = HARMLESS if settings.get("sorts_listings") is False else WRONG
    seen = "; ".join(faults) or "in order, and right after 3 markers"
    yield "listings are sorted", seen, verdict if faults else HOLDS


def uploads(direct):
    complete = direct.upload("parts", {1: FULL_PART, 2: b"end"}, headers={"x-amz-meta-m": "1"})
    digests = hashlib.md5(FULL_PART).digest() + hashlib.md5(b"end").digest()
    if not (etag := complete().text_of("ETag").strip('"')):
        yield "multipart ETag", "Complete gives no ETag", HARMLESS
    elif etag == f"{hashlib.md5(digests).hexdigest()}-2":
        yield "multipart ETag", "it fits the formula", HOLDS
    else:
        yield "multipart ETag", "it does not fit the formula", HARMLESS
    assert direct.ask("HEAD", "parts").headers["x-amz-meta-m"] == "1"
    yield "upload marker", "the marker is there", HOLDS
    if (again := complete()).status == 200:
        yield "repeated Complete", "it succeeds again", HARMLESS
    else:
        yield "repeated Complete", f"refused with {again.code}", HOLDS

    for point, bodies, unlisted in (
        ("part gaps", {1: FULL_PART, 3: b"end"}, 0),
        ("unlisted part", {1: FULL_PART, 2: b"end"}, 2),
        ("empty last part", {1: FULL_PART, 2: b""}, 0),
    ):
        if (answer := direct.upload(point, bodies, unlisted)()).status == 200:
            yield point, "accepted", HOLDS
        else:
            yield point, f"refused with {answer.code}", WRONG


def conditions(direct, *, has_locks):
    not_kept = HARMLESS if has_locks else WRONG
    for point, (header, name) in CONDITIONS.items():
        write, key, is_guard = getattr(direct, name), secrets.token_hex(4), header != "If-Match"
        etag = direct.put(key, body=b"old").headers["ETag"]
        if write(key, {header: "*" if is_guard else f'"{"0" * 32}"'}).status != 412:
            assert direct.ask("GET", key).body != b"old"
            yield point, "the write was accepted", not_kept
            continue
        holding = write(f"{key}-new", {header: "*"}) if is_guard else write(key, {header: etag})
        if holding.status == 412:
            yield point, "refused with PreconditionFailed although the condition held", WRONG
        elif not is_guard and write(f"{key}-absent", {header: etag}).status == 200:
            yield point, "accepted for a key that does not exist", not_kept
        else:
            yield point, "refused with PreconditionFailed", HOLDS

    for point, header in RACES.items():
        key = secrets.token_hex(4)
        value = direct.put(key).headers["ETag"] if header == "If-Match" else "*"
        with ThreadPoolExecutor(3) as pool:
            puts = [pool.submit(direct.put, key, {header: value}, bytes(n)) for n in (1, 2, 3)]
        statuses = sorted(each.result().status for each in puts)
        if statuses == [412, 412, 412]:
            yield point, "every writer was refused", "FAILED"
        elif statuses == [200, 412, 412]:
            yield point, "one winner among 8 writers, 1 of 1 times", HOLDS
        else:
            assert set(statuses) <= {200, 500}  # rclone can fail a put that meets another
            yield point, Matching("[2-8] of 8 writers won one race"), not_kept


@pytest.fixture
def probe(store, check, monkeypatch, tmp_path):  # noqa: F811
    """Probes a bucket that holds somebody's object and upload, and sees that it stays as it was."""
    monkeypatch.setattr(guard_trials, "RACES", 1)  # a store may take a second for each racer

    def run(settings, *, has_locks, versioned=False):
        theirs = Direct(store, store.new_bucket())
        if versioned:
            store.s3.put_bucket_versioning(
                Bucket=theirs.bucket, VersioningConfiguration={"Status": "Enabled"}
            )
        theirs.put("s3-gateway-probe-kept")
        theirs.upload("open", {1: b"x"})
        before = theirs.holdings(with_versions=versioned)
        backend = backend_settings("s3", store.address, **settings)
        locks = {"file": str(tmp_path / "locks")} if has_locks else None
        outcome = check(backend, "--probe", theirs.bucket, locks=locks)
        listed, *others = theirs.holdings(with_versions=versioned)
        # After racing puts, rclone can go on listing a deleted key, with no ETag.
        ghosts = {key for key, etag in listed.items() if "/race-to-" in key and not etag}
        assert outcome.points["clean-up"]["verdict"] == ("FAILED" if ghosts else HOLDS)
        assert ({key: listed[key] for key in listed.keys() - ghosts}, *others) == before
        assert all(before[:2])
        return outcome

    return run


@pytest.mark.parametrize("has_locks", [False, True], ids=["no locks", "locks"])
@pytest.mark.parametrize("is_set_up", [False, True], ids=["defaults", "its settings"])
def test_each_row_is_what_the_store_does(store, probe, is_set_up, has_locks):
    settings = stores.SETTINGS[store.name] if is_set_up else {}
    direct = Direct(store, store.new_bucket())
    facts = [*objects(direct), *headers(direct), *keys(direct), *ranges(direct), *uploads(direct)]
    facts += listings(direct, settings)
    if settings.get("honours_conditions") is False:
        refusal = "the gateway refuses the condition, for want of locks"
        instead = "locks keep the condition" if has_locks else refusal
        seen = f"honours_conditions is false, so {instead}"
        facts += [(point, seen, "not tried") for point in (*CONDITIONS, *RACES)]
    else:
        facts += conditions(direct, has_locks=has_locks)
    expected = {point: (seen, verdict) for point, seen, verdict in facts}

    outcome = probe(settings, has_locks=has_locks)
    assert {point: outcome.row(point) for point in expected} == expected
    # The other points have no answer that one request could give.
    bad = {point for point, (_, verdict) in expected.items() if verdict in BAD}
    assert outcome.judged(*BAD) - {"abort against a merge", "clean-up"} == bad
    assert outcome.code == (1 if outcome.judged(*BAD) else 0)
    assert (outcome.findings("PROBLEM"), outcome.findings("warning")) == ([], [])

    advice = " ".join(row["advice"] for row in outcome.points.values())
    assert "proxy" not in advice
    advised = {each for each in ("honours_conditions", "sorts_listings") if f"Set {each}" in advice}
    if is_set_up:
        assert not advised
    elif not has_locks:
        assert advised == stores.SETTINGS[store.name].keys()


@pytest.mark.parametrize("store", ["ceph", "minio", "seaweedfs"], indirect=True)
def test_no_version_is_left(store, probe):
    outcome = probe(stores.SETTINGS[store.name], has_locks=True, versioned=True)
    assert outcome.judged("FAILED") == set()


def test_a_bucket_that_never_had_an_upload_is_probed(store, check, monkeypatch):  # noqa: F811
    monkeypatch.setattr(guard_trials, "RACES", 1)
    outcome = check(store.backend(), "--probe", store.new_bucket())
    assert outcome.findings("PROBLEM") == []
    assert outcome.points["write and read"]["verdict"] == HOLDS
