"""Rows that are lifted out as text give what the XML parser would."""

import pytest

from gateway.dialects import plain_rows
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Reply
from gateway.s3.model import ListQuery
from tests.dialects.test_signers import dialect_for

ROW = (
    "\n <Contents><Key>{}</Key><LastModified>2026-01-02T03:04:05.000Z</LastModified>"
    '<ETag>"0CC175B9C0F1B6A831C399E269772661"</ETag><Type>Normal</Type><Size>7</Size>'
    "<StorageClass>IA</StorageClass>\n  <Owner><ID>1</ID></Owner></Contents>"
)
# What is replaced in one row or in all, and whether rows can still be lifted.
CHANGES = [
    ("", "", True),
    ('"', "&quot;", True),
    ("Normal", "Appendable", True),
    ("IA", "Archive", True),
    ("</Key>", "%0A%2F%252F%E4%B8%AD+</Key>", True),
    ("</Key>", "&amp;</Key>", False),
    ("</Key>", "é</Key>", False),
    ("</Key>", "<!-- x -->y</Key>", False),
    ("<Size>", '<RestoreInfo>ongoing-request="true"</RestoreInfo><Size>', False),
    ("<Contents>", "<IsTruncated>true</IsTruncated><Contents>", None),
    ("<Contents>", "<CommonPrefixes><Prefix>p/</Prefix></CommonPrefixes><Contents>", None),
    ("<Type>Normal</Type>", "", None),
]


def document(rows):
    head = "<ListBucketResult><EncodingType>url</EncodingType>"
    return f"{head}{''.join(rows)}</ListBucketResult>".encode()


def read(body):
    return dialect_for("oss").list_objects("bucket", ListQuery()).read(Reply(200, {}, body))


@pytest.mark.parametrize("changed", [[0], [1], [2], [0, 1, 2]])
@pytest.mark.parametrize(("old", "new", "is_plain"), CHANGES)
def test_both_ways_agree(monkeypatch, changed, old, new, is_plain):
    rows = [ROW.format(key) for key in ("a", "b%2Fc", "d")]
    body = document(row.replace(old, new) if n in changed else row for n, row in enumerate(rows))
    assert is_plain in (None, bool(plain_rows.lift(body)))
    page = read(body)
    monkeypatch.setattr(plain_rows, "lift", lambda body: None)
    assert page == read(body) and len(page.entries) == 3


@pytest.mark.parametrize("around", ["<!--{}-->", "<Other>{}</Other>", "<Open>{}"])
def test_rows_that_are_none_are_never_listed(around):
    with pytest.raises(VendorError):
        read(document([around.format(ROW.format("a") + ROW.format("b"))]))
