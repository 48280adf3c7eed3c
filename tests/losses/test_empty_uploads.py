"""OSS cannot merge an empty part, so a put stands in. It must race as a merge would."""

import pytest
from botocore.exceptions import ClientError

from tests.losses.helpers import Hold, is_complete, is_data_put, overtaken, state
from tests.support.proxy import lose_reply
from tests.support.uploads import Upload

pytestmark = pytest.mark.on("oss")


def succeeds(call):
    try:
        call()
    except ClientError as error:
        assert error.response["Error"]["Code"] == "NoSuchUpload"
        return False
    return True


def is_abort(exchange):
    return exchange.method == "DELETE" and "uploadId=" in exchange.target


def is_first_write(exchange):
    return exchange.method != "GET" and exchange.method != "HEAD"


def is_ending(exchange):
    return is_abort(exchange) or is_complete(exchange) or is_data_put(exchange)


@pytest.mark.parametrize("held_at", [is_first_write, is_ending])
@pytest.mark.parametrize(
    ("slow", "quick"),
    [("empty", "data"), ("empty", "abort"), ("data", "empty"), ("abort", "empty")],
)
def test_exactly_one_rival_wins(stack, s3, bucket, slow, quick, held_at):
    upload = Upload(s3, bucket, "k").put(1, b"").put(2, b"data")
    rivals = {
        "empty": lambda: upload.complete(upload.parts()[:1]),
        "data": lambda: upload.complete(upload.parts()[1:]),
        "abort": lambda: s3.abort_multipart_upload(**upload.where),
    }
    with overtaken(Hold(stack, held_at), succeeds, rivals[slow]) as overtaken_won:
        assert succeeds(rivals[quick])
    assert not overtaken_won.result()
    assert state(s3, bucket) == {"empty": (b"", {}), "data": (b"data", {}), "abort": None}[quick]


def test_an_abort_cannot_win_once_the_put_is_on_its_way(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"")
    with overtaken(Hold(stack, is_data_put), upload.complete) as completed:
        assert not succeeds(lambda: s3.abort_multipart_upload(**upload.where))
    assert completed.result()["ETag"] and state(s3, bucket) == (b"", {})


@pytest.mark.parametrize("lost", [is_abort, is_data_put])
def test_a_lost_reply_and_a_late_repeat_do_no_harm(stack, s3, bucket, lost):
    upload = Upload(s3, bucket, "k", Metadata={"a": "b"}).put(1, b"")
    stack.proxy.on(lost, lose_reply, times=1)
    etag = upload.complete()["ETag"]
    assert state(s3, bucket) == (b"", {"a": "b"})
    s3.put_object(Bucket=bucket, Key="k", Body=b"newer")
    assert (upload.complete()["ETag"], state(s3, bucket)) == (etag, (b"newer", {}))
