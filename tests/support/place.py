"""The keys that one test may use: a prefix in a bucket that may hold anything else."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from tests.support.clients import RawClient
from tests.support.uploads import Upload


@dataclass
class Place:
    """Names given to it and by it are relative to its prefix."""

    s3: Any
    raw: RawClient
    bucket: str
    prefix: str = ""

    def key(self, name="k"):
        return self.prefix + name

    def at(self, name="k"):
        """boto3's arguments for one object."""
        return {"Bucket": self.bucket, "Key": self.key(name)}

    def under(self, beginning=""):
        """boto3's arguments for a listing."""
        return {"Bucket": self.bucket, "Prefix": self.key(beginning)}

    def path(self, name="k"):
        return f"/{self.bucket}/{quote(self.key(name))}"

    def put(self, name="k", body=b"x", **more):
        return self.s3.put_object(**self.at(name), Body=body, **more)

    def get(self, name="k", **more):
        return self.s3.get_object(**self.at(name), **more)

    def read(self, name="k", **more):
        return self.get(name, **more)["Body"].read()

    def head(self, name="k", **more):
        return self.s3.head_object(**self.at(name), **more)

    def copy(self, source, name, **more):
        return self.s3.copy_object(**self.at(name), CopySource=self.at(source), **more)

    def delete(self, name="k", **more):
        return self.s3.delete_object(**self.at(name), **more)

    def delete_many(self, objects, **more):
        return self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": objects, **more})

    def upload(self, name="k", **create):
        return Upload(self.s3, self.bucket, self.key(name), **create)

    def tags(self, name="k"):
        found = self.s3.get_object_tagging(**self.at(name))["TagSet"]
        return {tag["Key"]: tag["Value"] for tag in found}

    def objects(self):
        return self.s3.list_objects_v2(**self.under()).get("Contents", [])

    def names(self):
        return [each["Key"].removeprefix(self.prefix) for each in self.objects()]

    def uploads(self, beginning=""):
        return self.s3.list_multipart_uploads(**self.under(beginning)).get("Uploads", [])
