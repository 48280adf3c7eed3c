"""How each tool uploads in parts, copies, and deletes in bulk, with the set-up of docs/tools.md.

A job runs in a home that holds `file`. It uploads that to the key `file`, copies the key `source`
to `copy`, or deletes the keys `folder/a` and `folder/b`, unless it says otherwise.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError

from tests.clients.files import digest
from tests.clients.harness import Tool
from tests.clients.snippets import BUCKET, snippet
from tests.support.uploads import MIB
from tests.tools import registry
from tests.tools.harness import PYTHON as TOOLS_PYTHON
from tests.tools.harness import python_tool, terraform_in

DOOMED = ("folder/a", "folder/b")
_JS = Path(__file__).parents[1] / "clients" / "js"


class Place(NamedTuple):
    home: Path
    url: str
    bucket: str
    s3: object  # another client, for setting the scene and for the truth

    def setup(self, heading):
        return snippet(heading, self.url, self.bucket)

    def named(self, text):
        return text.replace(BUCKET, self.bucket)

    def entries(self, prefix=""):
        return self.s3.list_objects_v2(Bucket=self.bucket, Prefix=prefix).get("Contents", [])

    def holds_file(self, key):
        if not self.entries(key):
            return False
        stored = self.s3.get_object(Bucket=self.bucket, Key=key)["Body"].read()
        assert digest(stored) == digest((self.home / "file").read_bytes())
        return True


class Job(NamedTuple):
    run: Callable  # of a Place; returns the exit status, the output and the complaints
    size: int = 1000  # of `file`
    is_done: Callable | None = None  # of a Place, for a tool that chooses its own keys
    prepare: Callable | None = None  # likewise


def _has_a_multipart_object(place):
    return any("-" in each["ETag"] for each in place.entries())


def _program(heading, *command, cwd=None):
    """Makes jobs that give the command a program: the tool's set-up, and then `code`."""

    def with_code(code):
        def run(place):
            program = place.setup(heading) + place.named(code).replace("HOME", str(place.home))
            return Tool(place.home, *command).attempt(stdin=program.encode(), cwd=cwd)

        return run

    return with_code


def _shell(heading, config=None):
    """Likewise for a line of shell. The set-up is a script, or the file `config`."""

    def with_line(line):
        def run(place):
            setup = place.setup(heading)
            script = f"{'' if config else setup}{place.named(line)}\nexit"
            return Tool(place.home, exports=script, config=config and {config: setup}).attempt()

        return run

    return with_line


def _aws_cli(shell, path=""):
    return {
        "upload": Job(shell(f"{path}aws s3 cp file s3://my-bucket/file"), 8 * MIB + 1),
        "copy": Job(shell(f"{path}aws s3 cp s3://my-bucket/source s3://my-bucket/copy")),
    }


def _terraform_apply(place):
    """Its state holds the file, and so goes in parts."""
    output = 'output "large" {\n  value = filebase64("file")\n  sensitive = true\n}\n'
    (place.home / "main.tf").write_text(place.setup("Terraform") + output)
    terraform = terraform_in(place.home)
    terraform("init", "-no-color")
    # Its lock file needs the gateway's `locks`, which are not a default.
    return terraform.attempt("apply", "-no-color", "-auto-approve", "-lock=false")


def _registry_push(place):
    """It uploads a layer in parts, and then copies it to its place."""
    with registry.serving_registry(place.home, place.url, place.bucket) as api:
        try:
            registry.push_blob(f"{api}/app", registry.LAYER, (place.home / "file").read_bytes())
        except HTTPError as error:
            return error.code, "", error.read().decode()
    return 0, "", ""


def _has_the_layer(place):
    name = digest((place.home / "file").read_bytes())
    return place.holds_file(f"docker/registry/v2/blobs/sha256/{name[:2]}/{name}/data")


def _duckdb(statement):
    def run(place):
        program = place.setup("DuckDB") + place.named(statement)
        return python_tool(place.home, "tests.tools.steps.duckdb").attempt(stdin=program.encode())

    return run


_boto3 = _program("boto3", sys.executable)
_crt = _program("boto3 with the CRT", sys.executable)
_minio = _program("minio-py", sys.executable)
_pyarrow = _program("pyarrow", sys.executable)
_rclone = _shell("rclone", ".config/rclone/rclone.conf")
_s5cmd = _shell("s5cmd")
_s3cmd = _shell("s3cmd", ".s3cfg")
_node = _program("AWS SDK for JavaScript", "node", "--no-warnings", "--input-type=module", cwd=_JS)
_ruby = _program("AWS SDK for Ruby", "ruby")
_obstore = _program("obstore", TOOLS_PYTHON)
_s3fs = _program("s3fs", TOOLS_PYTHON)
_delta = _program("Delta Lake", TOOLS_PYTHON)
_icechunk = _program("Icechunk", TOOLS_PYTHON)
_iceberg = _program("PyIceberg", TOOLS_PYTHON)
_pytorch = _program("S3 connector for PyTorch", TOOLS_PYTHON)

_ROWS = 'import pyarrow\nrows = pyarrow.table({"data": [open("file", "rb").read()]})\n'
_DELTA_WRITE = f"""{_ROWS}
from deltalake import write_deltalake
write_deltalake(table_uri, rows, mode="overwrite", storage_options=storage_options)
"""
_DELTA_VACUUM = """
from deltalake import DeltaTable
table = DeltaTable(table_uri, storage_options=storage_options)
table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
"""
_DELTA_EMPTY = """
from deltalake import DeltaTable
DeltaTable(table_uri, storage_options=storage_options).delete()
"""
_ICECHUNK_WRITE = """
import numpy, zarr
session = icechunk.Repository.create(storage).writable_session("main")
data = numpy.fromfile("file", "uint8")
zarr.create_array(session.store, data=data, chunks=data.shape, compressors=None)
session.commit("large")
"""
_ICEBERG_APPEND = f"""{_ROWS}
from pyiceberg.catalog import load_catalog
catalog = load_catalog("test", uri="sqlite:///catalog.db", **properties)
catalog.create_namespace("shop")
catalog.create_table("shop.sales", rows.schema).append(rows)
"""
_JS_UPLOAD = """
import { createReadStream } from "node:fs";
import { Upload } from "@aws-sdk/lib-storage";
const params = { Bucket: "my-bucket", Key: "file", Body: createReadStream("HOME/file") };
await new Upload({ client: s3, params }).done();
"""
_JS_COPY = """
import { CopyObjectCommand as Copy } from "@aws-sdk/client-s3";
await s3.send(new Copy({ Bucket: "my-bucket", Key: "copy", CopySource: "my-bucket/source" }));
"""
_JS_DELETE = """
import { DeleteObjectsCommand } from "@aws-sdk/client-s3";
const Delete = { Objects: [{ Key: "folder/a" }, { Key: "folder/b" }] };
const reply = await s3.send(new DeleteObjectsCommand({ Bucket: "my-bucket", Delete }));
if (reply.Errors?.length) throw new Error(reply.Errors[0].Code);
"""
_BOTO3_DELETE = """
listed = {"Objects": [{"Key": "folder/a"}, {"Key": "folder/b"}]}
assert not s3.delete_objects(Bucket="my-bucket", Delete=listed).get("Errors")
"""
_MINIO_COPY = """
from minio.commonconfig import CopySource
client.copy_object("my-bucket", "copy", CopySource("my-bucket", "source"))
"""
_MINIO_DELETE = """
from minio.deleteobjects import DeleteObject
assert not list(client.remove_objects("my-bucket", map(DeleteObject, ["folder/a", "folder/b"])))
"""
_WRITE_FILE = 'with s3.{}("my-bucket/file"{}) as file: file.write(open("file", "rb").read())'
_PYTORCH_UPLOAD = """
stream = client.put_object("my-bucket", "file")
stream.write(open("file", "rb").read())
stream.close()
"""
# By default these two retry a lasting failure for a quarter of an hour or more.
_RCLONE, _S5CMD = "rclone --low-level-retries 2", "s5cmd --retry-count 3"
_RUBY_BUCKET = 's3.bucket("my-bucket")'

# By each tool's heading in docs/tools.md. A job is missing where the tool has no such call.
CLIENTS = {
    "boto3": {
        "upload": Job(
            _boto3('s3.upload_file("file", "my-bucket", "file", Config=transfer)'), 8 * MIB + 1
        ),
        "copy": Job(
            _boto3('s3.copy_object(Bucket="my-bucket", Key="copy", CopySource="my-bucket/source")')
        ),
        "delete": Job(_boto3(_BOTO3_DELETE)),
    },
    "boto3 with the CRT": {
        "upload": Job(
            _crt('with manager: manager.upload("file", "my-bucket", "file").result()'), 8 * MIB + 1
        ),
    },
    "aws CLI": _aws_cli(_shell("aws CLI")),
    "aws CLI version 2": _aws_cli(_shell("aws CLI version 2"), "PATH=/usr/bin\n"),
    "rclone": {
        "upload": Job(_rclone(f"cat file | {_RCLONE} rcat gateway:my-bucket/file"), 5 * MIB + 1),
        "copy": Job(_rclone(f"{_RCLONE} copyto gateway:my-bucket/source gateway:my-bucket/copy")),
    },
    "s5cmd": {
        "upload": Job(_s5cmd(f"{_S5CMD} cp file s3://my-bucket/file"), 50 * MIB + 1),
        "copy": Job(_s5cmd(f"{_S5CMD} cp s3://my-bucket/source s3://my-bucket/copy")),
        "delete": Job(_s5cmd(f"{_S5CMD} rm 's3://my-bucket/folder/*'")),
    },
    "s3cmd": {
        "upload": Job(_s3cmd("s3cmd put file s3://my-bucket/file"), 15 * MIB + 1),
        "copy": Job(_s3cmd("s3cmd cp s3://my-bucket/source s3://my-bucket/copy")),
        "delete": Job(_s3cmd("s3cmd del --recursive s3://my-bucket/folder/")),
    },
    "minio-py": {
        "upload": Job(_minio('client.fput_object("my-bucket", "file", "file")'), 5 * MIB + 1),
        "copy": Job(_minio(_MINIO_COPY)),
        "delete": Job(_minio(_MINIO_DELETE)),
    },
    "pyarrow": {
        "upload": Job(_pyarrow(_WRITE_FILE.format("open_output_stream", ""))),
        "copy": Job(_pyarrow('s3.copy_file("my-bucket/source", "my-bucket/copy")')),
        "delete": Job(_pyarrow('s3.delete_dir_contents("my-bucket/folder")')),
    },
    "AWS SDK for JavaScript": {
        "upload": Job(_node(_JS_UPLOAD), 5 * MIB + 1),
        "copy": Job(_node(_JS_COPY)),
        "delete": Job(_node(_JS_DELETE)),
    },
    "AWS SDK for Ruby": {
        "upload": Job(
            _ruby(_RUBY_BUCKET + '.object("file").upload_stream { |to| to << IO.binread("file") }')
        ),
        "copy": Job(_ruby(_RUBY_BUCKET + '.object("copy").copy_from("my-bucket/source")')),
        "delete": Job(_ruby(_RUBY_BUCKET + '.objects(prefix: "folder/").batch_delete!')),
    },
    "obstore": {
        "upload": Job(_obstore('store.put("file", open("file", "rb"))'), 5 * MIB + 1),
        "copy": Job(_obstore('store.copy("source", "copy")')),
        "delete": Job(_obstore('store.delete(["folder/a", "folder/b"])')),
    },
    "s3fs": {
        "upload": Job(_s3fs(_WRITE_FILE.format("open", ', "wb"')), 51 * MIB),
        "copy": Job(_s3fs('s3.copy("my-bucket/source", "my-bucket/copy")')),
        "delete": Job(_s3fs('s3.rm(["my-bucket/folder/a", "my-bucket/folder/b"])')),
    },
    "S3 connector for PyTorch": {
        "upload": Job(_pytorch(_PYTORCH_UPLOAD)),
        "copy": Job(_pytorch('client.copy_object("my-bucket", "source", "my-bucket", "copy")')),
    },
    "Delta Lake": {
        "upload": Job(_delta(_DELTA_WRITE), 12 * MIB, _has_a_multipart_object),
        "delete": Job(
            _delta(_DELTA_VACUUM),
            is_done=lambda place: not place.entries("events/part-"),
            prepare=_delta(_DELTA_WRITE + _DELTA_EMPTY),
        ),
    },
    "Icechunk": {"upload": Job(_icechunk(_ICECHUNK_WRITE), 101 * MIB, _has_a_multipart_object)},
    "PyIceberg": {
        "upload": Job(
            _iceberg(_ICEBERG_APPEND),
            is_done=lambda place: bool(place.entries("warehouse/shop/sales/metadata/00001")),
        )
    },
    "DuckDB": {
        "upload": Job(
            _duckdb("COPY (SELECT repeat('a', 999) FROM range(90000)) TO 's3://my-bucket/a.csv'"),
            is_done=_has_a_multipart_object,
        )
    },
    "Terraform": {"upload": Job(_terraform_apply, 4 * MIB, _has_a_multipart_object)},
    "Docker registry": {
        "upload": Job(_registry_push, is_done=_has_the_layer),
        "copy": Job(_registry_push, is_done=_has_the_layer),
    },
}
_PATIENT = """
store = S3Store(config=store.config, client_options={"allow_http": True, "timeout": "20m"})
"""
PATIENT_OBSTORE = {
    "copy": Job(_obstore(_PATIENT + 'store.copy("source", "copy")')),
    "delete": Job(_obstore(_PATIENT + 'store.delete(["folder/a", "folder/b"])')),
}
# These commit with conditional writes, and so do not run without the gateway's `locks`.
NEED_LOCKS = ("Delta Lake", "Icechunk")
