"""minio-py."""

from minio.commonconfig import ComposeSource, CopySource
from minio.deleteobjects import DeleteObject

from tests.clients.files import AWKWARD, BIG, SMALL, digest, digests, files, sizes
from tests.clients.harness import follow_presigned_url, writes
from tests.clients.snippets import python_snippet
from tests.support.uploads import MIB


def test_life_cycle(cloud, tree, home):
    client = python_snippet("minio-py", cloud.url).client
    source, bucket = tree(5 * MIB + 1), cloud.bucket
    client.make_bucket(bucket)
    assert client.bucket_exists(bucket)
    with cloud.counting() as served:
        for name, path in files(source).items():
            client.fput_object(bucket, name, str(path))
    assert writes(served) == {"PutObject": 3, "UploadPart": 2}
    assert cloud.stored() == digests(source)
    listing = client.list_objects(bucket, recursive=True)
    assert {each.object_name: each.size for each in listing} == sizes(source)
    assert {each.object_name for each in client.list_objects(bucket) if each.is_dir} == {"照片/"}
    assert follow_presigned_url(client.presigned_get_object(bucket, AWKWARD)) == SMALL[AWKWARD]

    for name in files(source):
        client.copy_object(bucket, f"copy/{name}", CopySource(bucket, name))
        client.fget_object(bucket, f"copy/{name}", str(home / "back" / name))
    assert digests(home / "back") == digests(source)

    with cloud.counting() as served:
        client.compose_object(bucket, "joined", [ComposeSource(bucket, n) for n in (BIG, AWKWARD)])
    assert writes(served) == {"UploadPartCopy": 2}
    assert cloud.stored("joined") == {"": digest((source / BIG).read_bytes() + SMALL[AWKWARD])}

    client.remove_object(bucket, "joined")
    rest = [DeleteObject(each.object_name) for each in client.list_objects(bucket, recursive=True)]
    assert list(client.remove_objects(bucket, rest)) == []
    client.remove_bucket(bucket)
    assert not client.bucket_exists(bucket)
