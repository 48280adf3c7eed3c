"""The client of the S3 connector for PyTorch, which is Mountpoint's.

It has no switch of its own for instance metadata: only its search for credentials would go there,
and that obeys the AWS_EC2_METADATA_DISABLED that every tool is given.
"""

from tests.clients.files import AWKWARD, SMALL
from tests.tools.harness import Steps


def test_listing(cloud, home):
    bucket = cloud.make_bucket()
    connector = Steps(home, "pytorch_connector", "S3 connector for PyTorch", cloud.url, bucket)
    for key, data in SMALL.items():
        cloud.gateway.s3.put_object(Bucket=bucket, Key=key, Body=data)

    assert connector("pages", bucket, {"delimiter": "/"}) == [[{AWKWARD: 7, "empty": 0}, ["照片/"]]]
    pages = [sizes for sizes, _ in connector("pages", bucket, {"max_keys": 2})]
    assert pages == [{AWKWARD: 7, "empty": 0}, {"照片/春节 1.txt": 6}]
