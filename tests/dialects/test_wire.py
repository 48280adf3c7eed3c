"""Each dialect's settings, names and error tables."""

import json

import pytest

from gateway.config.access_keys import Credentials
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Reply
from gateway.s3.model import Attributes, ListQuery, Part
from gateway.s3.model import Upload as UploadName
from tests.dialects.test_signers import dialect_for
from tests.support.clients import failure, refusal
from tests.support.proxy import answer, vendor_error
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload


@pytest.mark.parametrize(
    ("name", "bucket", "host"),
    [
        ("cos", "photos", "photos-1250000000.cos.ap-beijing.myqcloud.com"),
        ("cos", "photos-1250000000", "photos-1250000000.cos.ap-beijing.myqcloud.com"),
        ("oss", "photos", "photos.oss-cn-hangzhou.aliyuncs.com"),
        ("jss", "photos", "photos.oss.cn-north-1.jcloudcs.com"),
    ],
)
def test_default_hosts(name, bucket, host):
    dialect = dialect_for(name, endpoint=None)
    call = dialect.list_objects(dialect.vendor_bucket(bucket), ListQuery())
    assert (dialect.scheme, dialect.sign(call, Credentials("a", "b"), 0).headers["host"]) == (
        "https",
        host,
    )


@pytest.mark.parametrize(
    ("name", "part_etags", "expected"),
    [
        (
            "oss",
            "4de8075fb607df4d13fbc480ea488efa af947ec157726cea88ed83b3c989063b",
            "1c787c506eabfb9b45eaaa8db039f4b2-2",
        ),
        (
            "s3",
            "4de8075fb607df4d13fbc480ea488efa af947ec157726cea88ed83b3c989063b",
            "0df038210db5a89cc49ff5bd8e784e95-2",
        ),
        (
            "jss",
            "9223eed2740a549634ac58688d33b614 aa286070fe65d16d39fb8997143ea564 "
            "3b586f704fcd6b714fde125aeffc3e74",
            "4e456c2fc34928a3e2fa202acf71870a",
        ),
    ],
)
def test_multipart_etags_of_the_vendors_samples(name, part_etags, expected):
    parts = [Part(number, etag) for number, etag in enumerate(part_etags.split(), 1)]
    assert dialect_for(name).multipart_etag(parts) == expected


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("2017-01-18T08:04:17.000Z", 1484726657),
        ("2017-01-18T08:04:17", 1484726657),
        ("Wed Jan 18 16:04:17 2017", 1484726657),
        ("Wed, 18 Jan 2017 08:04:17 GMT", 1484726657),
    ],
)
def test_cos_dates(text, seconds):
    assert dialect_for("cos").read_date(text) == seconds


@pytest.mark.parametrize("second", ["b/2", "b&#47;2", "<![CDATA[b/2]]>"])
def test_names_only_gives_the_same_keys_however_they_are_written(second):
    row = "<Contents><Key>{}</Key><Size>0</Size><LastModified>2026-01-01</LastModified></Contents>"
    rows = row.format("a.1") + row.format(second) + "<IsTruncated>true</IsTruncated>"
    body = f"<ListBucketResult>{rows}</ListBucketResult>".encode()
    call = dialect_for("oss").list_objects("b", ListQuery(names_only=True))
    page = call.read(Reply(200, {}, body))
    assert ([entry.key for entry in page.entries], page.truncated) == (["a.1", "b/2"], True)
    with pytest.raises(VendorError):
        call.read(Reply(200, {}, body[:-1]))


def test_a_part_listed_without_its_date_does_not_shift_the_others():
    row = "<Part><PartNumber>{}</PartNumber><ETag>e</ETag><Size>1</Size>{}</Part>"
    rows = row.format(1, "") + row.format(2, "<LastModified>d</LastModified>")
    call = dialect_for("oss").list_parts(UploadName("b", "k", "u"), 0, 10)
    page = call.read(Reply(200, {}, f"<ListPartsResult>{rows}</ListPartsResult>".encode()))
    assert page.parts == [Part(1, "e", 1, ""), Part(2, "e", 1, "d")]


@pytest.mark.parametrize(
    ("name", "emulator", "backend"),
    [
        ("cos", {"security_token": "t/+="}, {"security_token": "t/+="}),
        ("oss", {"security_token": "t/+="}, {"security_token": "t/+="}),
        ("oss", {"security_token": "t/+="}, {"security_token": "t/+=", "signature": "v1"}),
        (
            "oss",
            {"cnames": {"files.test": "data"}, "behaviours": {"public-endpoint-forbidden"}},
            {"cnames": {"data": "files.test"}},
        ),
        ("jss", {}, {"addressing": "path"}),
    ],
    ids=["cos-token", "oss-token", "oss-v1", "oss-cname", "jss-path"],
)
def test_optional_wire_forms(lab, name, emulator, backend):
    s3 = lab.gateway({name: lab.vendor(name, **emulator).backend(**backend)}).s3
    s3.create_bucket(Bucket="data")
    key = "目录/a b+c%20d//e?#"
    upload = Upload(s3, "data", key, Metadata={"a": "b"}).put(1, b"x")
    assert len(s3.list_multipart_uploads(Bucket="data", Prefix="目")["Uploads"]) == 1
    upload.complete()
    s3.copy_object(Bucket="data", Key="copy", CopySource={"Bucket": "data", "Key": key})
    assert s3.get_object(Bucket="data", Key="copy", Range="bytes=0-")["Body"].read() == b"x"
    assert s3.get_object_tagging(Bucket="data", Key="copy")["TagSet"] == []
    s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": key}, {"Key": "copy"}]})
    s3.delete_bucket(Bucket="data")


@pytest.mark.parametrize(
    ("endpoint", "host"),
    [
        ("cos-internal.ap-beijing.tencentcos.cn", "service.cos.tencentcos.cn"),
        ("cos.accelerate.myqcloud.com", "service.cos.myqcloud.com"),
        ("cos.ap-beijing.myqcloud.com", "cos.ap-beijing.myqcloud.com"),
    ],
)
def test_cos_lists_buckets_at_a_service_host(endpoint, host):
    dialect = dialect_for("cos", endpoint=endpoint)
    assert dialect.sign(dialect.list_buckets(""), Credentials("a", "b"), 0).headers["host"] == host


def test_cos_takes_multi_az_classes_by_name():
    call = dialect_for("cos").put_object("b-1", "k", Attributes(storage_class="MAZ_STANDARD_IA"))
    assert call.headers["x-cos-storage-class"] == "MAZ_STANDARD_IA"


@pytest.mark.on("cos")
def test_what_cos_adds_or_answers_beyond_the_emulator(stack, s3, bucket):
    async def force_download(exchange):
        reply = await exchange.forward()
        reply.headers.update({"Content-Disposition": "attachment", "x-cos-force-download": "true"})
        return reply

    s3.put_object(Bucket=bucket, Key="own", ContentDisposition="inline")
    s3.put_object(Bucket=bucket, Key="none")
    stack.proxy.on(lambda each: each.method == "HEAD", force_download)
    shown = [s3.head_object(Bucket=bucket, Key=key) for key in ("own", "none")]
    assert [each.get("ContentDisposition") for each in shown] == ["inline", None]

    to_origin = answer(302, Location="http://origin.test/k", x_cos_request_id="id")
    stack.proxy.on(lambda each: each.target == "/pulled", to_origin)
    assert refusal(s3.get_object, Bucket=bucket, Key="pulled") == (404, "NoSuchKey")

    stack.proxy.on(lambda each: "partNumber" in each.target, vendor_error("cos", 409, "New"), 1)
    assert Upload(s3, bucket, "k").put(1, b"x").complete()["ETag"]


def test_jss_pages_are_never_taken_for_a_whole_list():
    jss, body = dialect_for("jss"), b'{"Bucket":"b","Part":[],"Upload":[],"HasNext":true}'
    for call in (
        jss.list_parts(UploadName("b", "k", "u"), 0, 1),
        jss.list_uploads("b", ListQuery()),
    ):
        with pytest.raises(VendorError):
            call.read(Reply(200, {}, body))


@pytest.mark.on("jss")
def test_jss_paging_trusts_neither_next_marker_nor_the_order_beyond_ascii(stack, s3, bucket):
    async def mislead(exchange):
        assert "%EF" not in exchange.target
        reply = await exchange.forward()
        reply.body = json.dumps(json.loads(reply.body) | {"NextMarker": "zz"}).encode()
        return reply

    for key in "abcdefg":
        s3.put_object(Bucket=bucket, Key=key, Metadata={"a": "b"})
    stack.emulator.behaviours = {"short-pages"}
    stack.proxy.on(lambda each: "prefix" not in each.target, mislead)
    listed = s3.list_objects_v2(Bucket=bucket, MaxKeys=7)["Contents"]
    assert [each["Key"] for each in listed] == list("abcdefg")


ERRORS = {
    "cos": [
        (400, "BadDigest", 400, "BadDigest"),
        (400, "EntityTooSmall", 400, "EntityTooSmall"),
        (400, "InvalidPartOrder", 400, "InvalidPartOrder"),
        (400, "XMLSizeLimit", 400, "MaxMessageLengthExceeded"),
        (400, "KmsKeyDisabled", 400, "KMS.DisabledException"),
        (409, "FileAlreadyExists", 403, "AccessDenied"),  # the request has no condition
        (409, "ObjectLocked", 403, "AccessDenied"),
        (451, "UnavailableForLegalReasons", 403, "AccessDenied"),
        (503, "KmsFreqControl", 503, "SlowDown"),
        (400, "ExpiredToken", 500, "InternalError"),
        (400, "SomethingNew", 400, "InvalidRequest"),
    ],
    "oss": [
        (400, "InvalidDigest", 400, "BadDigest"),
        (400, "FilePartStale", 400, "InvalidPart"),
        (400, "NotImplemented", 501, "NotImplemented"),
        (404, "KeyNotFound", 400, "KMS.NotFoundException"),
        (409, "FileImmutable", 403, "AccessDenied"),
        (503, "TotalQpsLimitExceeded", 503, "SlowDown"),
        (403, "RequestTimeTooSkewed", 500, "InternalError"),
    ],
    "jss": [
        (400, "InvalidPart", 400, "InvalidPart"),
        (400, "SlowDown", 503, "SlowDown"),
        (400, "MissingContentLength", 411, "MissingContentLength"),
        (400, "ConnectionLost", 503, "ServiceUnavailable"),
        (400, "MalformedJson", 500, "InternalError"),
        (403, "InvalidToken", 500, "InternalError"),
    ],
}


@pytest.mark.on(*CLOUDS)
def test_errors_of_complete_are_s3s(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    for status, code, *expected in ERRORS[stack.dialect]:
        stack.proxy.reset()
        stack.proxy.on(lambda each: each.is_complete, vendor_error(stack.dialect, status, code))
        assert refusal(upload.complete) == tuple(expected), code


@pytest.mark.on(*CLOUDS)
def test_an_error_names_the_clients_resource_and_nothing_of_the_vendor(stack, s3, bucket):
    error = failure(s3.get_object, Bucket=bucket, Key="k")["Error"]
    assert error["Resource"] == f"/{bucket}/k"
    assert ".test" not in str(error)
