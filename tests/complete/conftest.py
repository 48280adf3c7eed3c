import pytest

from tests.support.uploads import Upload


@pytest.fixture
def upload(s3, bucket):
    """An open upload of one part, over an older object of the same size."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old bytes", Metadata={"age": "old"})
    return Upload(s3, bucket, "k", Metadata={"age": "new"}).put(1, b"new bytes")
