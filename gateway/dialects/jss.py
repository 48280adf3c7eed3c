"""JD Cloud JSS: `jingdong` signatures, JSON bodies, bare ETags and hex Content-MD5."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

from gateway.config.access_keys import Credentials
from gateway.config.schema import BackendSettings
from gateway.config.values import SettingError
from gateway.dialects import columns, jss_replies
from gateway.dialects.base import Dialect
from gateway.dialects.capabilities import Capabilities
from gateway.dialects.faults import ErrorTable, Fault, VendorError, bad_reply, each_to, safe_word
from gateway.dialects.header_map import HeaderMap, checked_id
from gateway.dialects.keys import refused_key
from gateway.dialects.wire import Call, Reply
from gateway.s3 import limits, sigv2
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.dates import http_date
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    DEFAULT_CONTENT_TYPE,
    UNKNOWN_DATE,
    Attributes,
    Encryption,
    Entry,
    ListPage,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Part,
    PartPage,
    Position,
    Upload,
    WriteCondition,
    Written,
    bare_etag,
)

_SUBRESOURCES = frozenset({"partNumber", "uploadId", "uploads"})
_DIGEST = re.compile(r"[0-9a-f]{32}(-[0-9]+)?")
_DEFAULT_CACHE_CONTROL = "max-age=2592000"
_KEPT_HEADER_CHARS = {"content-type": 128, "cache-control": 30}
_ERRORS: ErrorTable = {
    "KeyTooLong": "KeyTooLongError",
    "BadContentLength": "IncompleteBody",
    "ConnectionLost": "RequestTimeout",
    "NotSuchBucketPolicy": "NoSuchBucketPolicy",
    "BucketHasPictureStyle": "BucketNotEmpty",
    "InvalidAccessKey": Fault.ACCESS_KEY,
    **each_to(Fault.SIGNATURE, "InvalidToken MissingSecurityHeader MalformedAuthorization"),
    **each_to(Fault.CLOCK, "ExpiredToken InvalidRequestTime RequestHasExpired"),
    **each_to("InvalidArgument", "InvalidObjectKey TooManyParts InvalidContentLength"),
    **each_to("InvalidArgument", "InvalidExpires InvalidUserMetadata"),
    **each_to("InvalidRequest", "BadRequest TooManyMultipartUploads InvalidTargetObjectKey"),
    **each_to("InvalidRequest", "NoSuchPattern"),
    **each_to("InternalError", "NoSuchFile DecryptError MalformedJson InvalidCallback"),
    **each_to("AccessDenied", "AccessKeyLimited AccessKeyDenied BucketAccessDenied"),
    **each_to("NotImplemented", "UnsupportedTransferEncoding MultipleRange"),
}


def authorization(credentials: Credentials, call: Call[Any], headers: Mapping[str, str]) -> str:
    path = "/" + "/".join(filter(None, (call.bucket, call.key)))
    resource = sigv2.resource_with_query(path, call.query.items(), _SUBRESOURCES)
    signature = sigv2.sign(
        credentials.secret_key, call.method, headers, headers["date"], "x-jss-", resource
    )
    return f"jingdong {credentials.access_key}:{signature}"


def _whole_list(call_name: str, reply: Reply) -> jss_replies.Record:
    """JSS documents no paging for parts and uploads. A page must not pass for all of them."""
    page = jss_replies.document(call_name, reply.body)
    if page.has_next(may_go_on=False):
        raise bad_reply("a list of parts or uploads came in pages")
    return page


class Jss(Dialect):
    capabilities = Capabilities(
        key_bytes=1022,
        stored_digest=MD5,
        no_create_only="JSS has no overwrite guard",
        enforced_part_bytes=5 * limits.MIB,
        keeps_attributes=False,
        suffix_ranges=False,
        groups_by_slash=False,
        versioning=False,
        acls=False,
        copy=False,
        batch_delete=False,
    )
    header_map = HeaderMap(
        "x-jss-",
        storage_classes={name: name for name in ("STANDARD", "REDUCED_REDUNDANCY")},
        acls={"private": "", "bucket-owner-full-control": ""},
        encryption_algorithms={"AES256": "true"},
        encryption_headers={"algorithm": "server-side-encryption"},
    )
    errors = _ERRORS
    options = frozenset({"addressing"})
    default_endpoint = "https://oss.{region}.jcloudcs.com"
    key_variables = ("JSS_ACCESS_KEY", "JSS_SECRET_KEY")

    def __init__(self, settings: BackendSettings) -> None:
        super().__init__(settings)
        for name in ("security_token", "security_token_file"):
            if getattr(settings, name):
                raise SettingError("JSS has no temporary credentials", name)

    def check_key(self, key: str) -> None:
        super().check_key(key)
        if {".", ".."} & set(key.split("/")):
            raise refused_key("it has a . or .. segment")

    def multipart_etag(self, parts: Sequence[Part]) -> str:
        return digest_of(MD5, "".join([part.etag for part in parts]).encode()).hex()

    def storable(self, attributes: Attributes) -> Attributes:
        kept = {
            name: value
            for name, value in attributes.content_headers.items()
            if value.isascii() and len(value) <= _KEPT_HEADER_CHARS.get(name, 0)
        }
        kept.setdefault("content-type", DEFAULT_CONTENT_TYPE)
        if kept.get("cache-control") == _DEFAULT_CACHE_CONTROL:
            del kept["cache-control"]  # it could not be told from the one that JSS makes up
        return replace(attributes, content_headers=kept, metadata={}, tags={}, marker="")

    def request_id(self, reply: Reply) -> str:
        return super().request_id(reply) or safe_word(reply.headers.get("x-oss-request-id"))

    def _authorize(
        self,
        call: Call[Any],
        path: str,
        headers: dict[str, str],
        credentials: Credentials,
        now: int,
    ) -> None:
        headers["date"] = http_date(now)
        headers["authorization"] = authorization(credentials, call, headers)

    def _md5_header(self, digest: bytes) -> str:
        return digest.hex()

    def _condition_headers(self, condition: WriteCondition) -> dict[str, str]:
        return {}

    def _version_query(self, ref: ObjectRef) -> dict[str, str]:
        if ref.version_id not in ("", "null"):
            raise S3Error("NoSuchVersion")
        return {}

    def _read_error(self, reply: Reply) -> tuple[str, str]:
        try:
            record = jss_replies.parse(reply.body)
            return safe_word(record.text("code")), safe_word(record.text("requestId"))
        except VendorError:
            return "", ""

    def _read_info(self, reply: Reply) -> ObjectInfo:
        info = super()._read_info(reply)
        # JSS makes these two up; S3 would not.
        headers = info.attributes.content_headers
        if headers.get("cache-control") == _DEFAULT_CACHE_CONTROL:
            del headers["cache-control"]
        if headers.get("content-disposition", "").startswith("inline; filename="):
            del headers["content-disposition"]
        return info

    def list_buckets(self, after: str) -> Call[ListPage[Entry]]:
        def read(reply: Reply) -> ListPage[Entry]:
            return ListPage(
                [
                    self._bucket_entry(row.text("Name"), row.text("CreationDate"))
                    for row in jss_replies.document("ListBuckets", reply.body).rows("Buckets")
                ]
            )

        return Call("ListBuckets", "GET", read)

    def list_objects(self, bucket: str, query: ListQuery) -> Call[ListPage[Entry]]:
        def read(reply: Reply) -> ListPage[Entry]:
            page = jss_replies.document("ListObjects", reply.body)
            entries = self._entries(page.rows("Contents"))
            # No example shows what NextMarker names. The last key is right in any case.
            following = Position("" if entries else page.text("NextMarker"))
            return ListPage(entries, [], page.has_next(may_go_on=bool(entries)), following)

        parameters = {
            "prefix": query.prefix,
            "marker": query.after.key,
            "maxKeys": str(query.limit),
        }
        given = {name: value for name, value in parameters.items() if value}
        return Call("ListObjects", "GET", read, bucket, query=given)

    def _entries(self, rows: list[jss_replies.Record]) -> list[Entry]:
        column = partial(jss_replies.texts, rows)
        dates = columns.dates(column("LastModified"), self.read_date)
        sizes, etags = [row.number("Size") for row in rows], columns.etags(column("ETag"))
        keys, classes = column("Key", required=True), map(str.upper, column("StorageClass"))
        return list(map(Entry, keys, dates, repeat(""), sizes, etags, classes))

    def list_uploads(self, bucket: str, query: ListQuery) -> Call[ListPage[Entry]]:
        def read(reply: Reply) -> ListPage[Entry]:
            entries = [
                Entry(
                    row.text("Key", required=True),
                    self.read_date(date) if (date := row.text("Initiated")) else UNKNOWN_DATE,
                    row.text("UploadId", required=True),
                    storage_class=row.text("StorageClass").upper(),
                )
                for row in _whole_list("ListMultipartUploads", reply).rows("Upload")
            ]
            # JSS sends every upload at once, so the position is applied here.
            after = query.after if query.after.id else (query.after.key, "\U0010ffff")
            entries.sort(key=lambda entry: (entry.key, entry.id))
            return ListPage([entry for entry in entries if (entry.key, entry.id) > after])

        parameters = {"uploads": "", **({"prefix": query.prefix} if query.prefix else {})}
        return Call("ListMultipartUploads", "GET", read, bucket, query=parameters)

    def list_parts(self, upload: Upload, after: int, limit: int) -> Call[PartPage]:
        def read(reply: Reply) -> PartPage:
            page = _whole_list("ListParts", reply)
            parts = [
                Part(
                    row.number("PartNumber"),
                    bare_etag(row.text("ETag")),
                    row.number("Size"),
                    row.text("LastModified"),
                )
                for row in page.rows("Part")
            ]
            later = [part for part in parts if part.number > after]
            return PartPage(later, False, page.text("StorageClass").upper())

        return Call("ListParts", "GET", read, upload.bucket, upload.key, {"uploadId": upload.id})

    def create_upload(
        self, bucket: str, key: str, attributes: Attributes
    ) -> Call[tuple[str, Encryption]]:
        def read(reply: Reply) -> tuple[str, Encryption]:
            created = jss_replies.document("CreateMultipartUpload", reply.body)
            return checked_id(created.text("UploadId", required=True)), attributes.encryption

        headers = self.header_map.from_attributes(self.storable(attributes))
        headers.pop("cache-control", None)  # only a put takes it
        return Call("CreateMultipartUpload", "POST", read, bucket, key, {"uploads": ""}, headers)

    def complete_upload(
        self,
        upload: Upload,
        parts: Sequence[Part],
        attributes: Attributes,
        condition: WriteCondition,
    ) -> Call[Written]:
        def read(reply: Reply) -> Written:
            merged = jss_replies.document("CompleteMultipartUpload", reply.body)
            etag = bare_etag(merged.text("ETag"))
            if etag and not _DIGEST.fullmatch(etag):
                raise bad_reply("Complete gave error text in place of an ETag")
            return Written(etag)

        rows = [{"PartNumber": part.number, "ETag": part.etag} for part in parts]
        headers = self.header_map.from_encryption(attributes.encryption)
        query = {"uploadId": upload.id}
        call = Call("CompleteMultipartUpload", "POST", read, *upload[:2], query, headers)
        call.body = json.dumps({"Part": rows}, separators=(",", ":")).encode()
        call.slow = True
        return call
