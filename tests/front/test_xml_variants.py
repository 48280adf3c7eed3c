"""The same Complete, Delete or tagging body, spelt in every ordinary way."""

import codecs
import re

import pytest

from gateway.s3 import bodies
from gateway.s3.errors import S3Error
from gateway.s3.model import UNCONDITIONAL, Checksum, ObjectRef, Part
from tests.front.wire import content_md5
from tests.support.uploads import Upload

S3_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
ETAG = "0123456789abcdef0123456789abcdef"
KEY = " 报告 é "
COMPLETE = (
    "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag>{more}</Part>"
    "</CompleteMultipartUpload>"
)
DELETE = (
    f"<Delete><Quiet>false</Quiet><Object><Key>{KEY}</Key><VersionId>null</VersionId></Object>"
    "</Delete>"
)
TAGGING = f"<Tagging><TagSet><Tag><Key>{KEY}</Key><Value> v </Value></Tag></TagSet></Tagging>"
LEAF = r"<(\w+)>([^<]+)</\1>"


def declared(encoding, text):
    return f'<?xml version="1.0" encoding="{encoding}"?>{text}'


def on_root(attribute, text):
    return text.replace(">", f" {attribute}>", 1)


def as_references(leaf):
    return f"<{leaf[1]}>{''.join(f'&#{ord(char)};' for char in leaf[2])}</{leaf[1]}>"


VARIANTS = {
    "plain": lambda text: text,
    "declaration": lambda text: declared("UTF-8", text),
    "blanks around": lambda text: f"\r\n  {declared('utf-8', text)}\r\n\r\n",
    "utf-8 mark": lambda text: declared("UTF-8", text).encode("utf-8-sig"),
    "utf-16le mark": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16be mark": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16le, no mark": lambda text: declared("UTF-16", text).encode("utf-16-le"),
    "utf-16be, no mark": lambda text: declared("UTF-16", text).encode("utf-16-be"),
    "utf-16 that says utf-8": lambda text: declared("UTF-8", text).encode("utf-16"),
    "utf-8 that says utf-16": lambda text: declared("utf-16", text),
    "gbk": lambda text: declared("GBK", text).encode("gbk"),
    "s3 namespace": lambda text: on_root(f'xmlns="{S3_NAMESPACE}"', text),
    "another namespace": lambda text: on_root("xmlns='http://www.qcloud.com/document'", text),
    "prefix": lambda text: on_root(f'xmlns:s3="{S3_NAMESPACE}"', re.sub("(</?)", r"\1s3:", text)),
    "comments between": lambda text: "<!-- a -->" + text.replace("><", "><!-- <Key> --><"),
    "comments inside": lambda text: re.sub(r">([^<])", r">\1<!-- c --><?pi?>", text),
    "cdata": lambda text: re.sub(LEAF, r"<\1><![CDATA[\2]]></\1>", text),
    "references": lambda text: re.sub(LEAF, as_references, text),
    "crlf and indents": lambda text: text.replace("><", ">\r\n\t<"),
    "blanks around values": lambda text: re.sub(
        r"<(PartNumber|ETag|Quiet|VersionId|Checksum\w+)>([^<]+)", r"<\1>\r\n \2\t", text
    ),
    "fields swapped": lambda text: re.sub(r"(<\w+>[^<]+</\w+>)(<\w+>[^<]+</\w+>)", r"\2\1", text),
    "quiet last": lambda text: re.sub(r"(<Quiet>.*</Quiet>)(.*</Object>)", r"\2\1", text),
    "unknown elements": lambda text: text.replace("><", "><Note a='1'><Key>x</Key></Note><"),
}
ETAG_SPELLINGS = [
    '"{}"',
    "{}",
    "&quot;{}&quot;",
    "&#34;{}&#34;",
    "&amp;quot;{}&amp;quot;",
    r"\"{}\"",
]


def spelt(variant, text):
    body = VARIANTS[variant](text)
    return body.encode() if isinstance(body, str) else body


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_reads_the_same(variant):
    complete = COMPLETE.format(etag=f'"{ETAG}"', more="<ChecksumCRC32>AAAAAA==</ChecksumCRC32>")
    part = Part(1, ETAG, checksum=Checksum("CRC32", "AAAAAA=="))
    assert bodies.parse_part_list(spelt(variant, complete)) == [part]
    assert bodies.parse_delete(spelt(variant, DELETE)) == (
        [(ObjectRef(KEY, "null"), UNCONDITIONAL)],
        False,
    )
    assert bodies.parse_tagging(spelt(variant, TAGGING)) == {KEY: " v "}


@pytest.mark.parametrize(
    ("label", "codec", "key"),
    [
        ("EUC-KR", "euc_kr", "보고서"),
        ("ks_c_5601-1987", "euc_kr", "보고서"),
        ("EUC-JP", "euc_jp", "報告書"),
        ("Windows-31J", "cp932", "報告①"),
        ("ISO-2022-JP", "iso2022_jp", "報告書"),
        ("KOI8-R", "koi8_r", "отчёт"),
        ("KOI8-U", "koi8_u", "звіт"),
        ("IBM866", "cp866", "отчёт"),
        ("cp1252", "cp1252", "€ é"),
        ("windows-874", "cp874", "รายงาน"),
        ("ISO8859_1", "latin_1", "é"),
        ("Big5-HKSCS", "big5hkscs", "報告"),
        ("macintosh", "mac_roman", "é"),
        ("US-ASCII", "utf_8", "é"),
        # Codecs of Python's that are no character sets
        ("unicode_escape", "ascii", r"a\x41"),
        ("punycode", "ascii", "a-b"),
    ],
)
def test_a_declared_encoding_is_read(label, codec, key):
    body = declared(label, DELETE.replace(KEY, key)).encode(codec)
    assert bodies.parse_delete(body)[0] == [(ObjectRef(key, "null"), UNCONDITIONAL)]


@pytest.mark.parametrize("label", ["EUC-KR", "never-heard-of", "UTF-8"])
def test_bytes_that_cannot_be_decoded_are_refused_for_that(label):
    body = declared(label, DELETE.replace(KEY, "\xff\xff")).encode("latin-1")
    with pytest.raises(S3Error, match="not in UTF-8, or in a known encoding that it declares"):
        bodies.parse_delete(body)


def test_so_are_escapes_on_which_pythons_codec_stumbles():
    body = declared("ISO-2022-JP-2", DELETE.replace(KEY, "\x1b.J\x1bNa")).encode()
    with pytest.raises(S3Error, match="in a known encoding that it declares"):
        bodies.parse_delete(body)


def test_an_empty_body_is_refused_for_that():
    with pytest.raises(S3Error, match="it is empty"):
        bodies.parse_delete(b"\r\n")


@pytest.mark.parametrize("spelling", ETAG_SPELLINGS)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_each_spelling_of_an_etag_reads_the_same(spelling, case):
    body = COMPLETE.format(etag=spelling.format(case(ETAG)), more="")
    assert bodies.parse_part_list(body.encode()) == [Part(1, ETAG)]


@pytest.mark.parametrize(
    ("variant", "spelling", "content_type"),
    [
        ("utf-16le mark", "{}", "application/x-www-form-urlencoded"),
        ("prefix", "&quot;{}&quot;", "multipart/form-data; charset=latin-1"),
        ("cdata", '"{}"', None),
    ],
)
def test_variants_reach_the_vendor(s3, raw, bucket, variant, spelling, content_type):
    def send(method, target, text):
        body = spelt(variant, text)
        headers = content_md5(body) | ({"Content-Type": content_type} if content_type else {})
        return raw.request(method, target, body, headers)

    def complete(etag):
        return send("POST", upload.target, COMPLETE.format(etag=spelling.format(etag), more=""))

    s3.put_object(Bucket=bucket, Key=KEY.strip(), Body=b"bystander")
    upload = Upload(s3, bucket, KEY).put(1, b"data")
    assert complete(ETAG).outcome == (400, "InvalidPart")
    assert re.fullmatch(
        '".+"', complete(upload.replies[1]["ETag"].strip('"').upper()).text_of("ETag")
    )
    assert upload.stored() == b"data"

    tagging = TAGGING.replace(KEY, "a b").replace(" v ", "v")  # vendors take fewer characters
    assert send("PUT", upload.target.partition("?")[0] + "?tagging", tagging).status == 200
    assert s3.get_object_tagging(**upload.object)["TagSet"] == [{"Key": "a b", "Value": "v"}]

    deleted = send("POST", f"/{bucket}?delete", DELETE.replace("<VersionId>null</VersionId>", ""))
    assert (deleted.text_of("Key"), deleted.code) == (KEY, None)
    assert [each["Key"] for each in s3.list_objects(Bucket=bucket)["Contents"]] == [KEY.strip()]
