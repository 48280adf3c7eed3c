"""A multipart upload made step by step with boto3."""

import random
from urllib.parse import quote

MIB = 1024 * 1024


def random_bytes(size, seed=None):
    return random.Random(seed).randbytes(size)


class Upload:
    def __init__(self, s3, bucket, key, **create):
        self.s3 = s3
        self.created = s3.create_multipart_upload(Bucket=bucket, Key=key, **create)
        self.id = self.created["UploadId"]
        self.object = {"Bucket": bucket, "Key": key}
        self.where = {**self.object, "UploadId": self.id}
        self.replies = {}
        self._data = {}

    def put(self, number, data, **extra):
        reply = self.s3.upload_part(**self.where, PartNumber=number, Body=data, **extra)
        self.replies[number], self._data[number] = reply, data
        return self

    def fill(self, *sizes):
        for number, size in enumerate(sizes, 1):
            self.put(number, random_bytes(size))
        return self

    @property
    def data(self):
        return b"".join(self._data[number] for number in sorted(self._data))

    def parts(self, *fields):
        return [
            {"PartNumber": number, **{name: reply[name] for name in ("ETag", *fields)}}
            for number, reply in sorted(self.replies.items())
        ]

    def complete(self, parts=None, s3=None, **extra):
        listed = {"Parts": self.parts() if parts is None else parts}
        return (s3 or self.s3).complete_multipart_upload(
            **self.where, MultipartUpload=listed, **extra
        )

    def stored(self):
        return self.s3.get_object(**self.object)["Body"].read()

    @property
    def target(self):
        return f"/{self.object['Bucket']}/{quote(self.object['Key'])}?uploadId={quote(self.id)}"

    @property
    def xml(self):
        rows = "".join(
            f"<Part><PartNumber>{part['PartNumber']}</PartNumber><ETag>{part['ETag']}</ETag></Part>"
            for part in self.parts()
        )
        return f"<CompleteMultipartUpload>{rows}</CompleteMultipartUpload>".encode()
