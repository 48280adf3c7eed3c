"""Alibaba OSS's side of the XML API."""

import base64
import mimetypes
import re
from collections.abc import Mapping

from aiohttp import web

from ..bodies import accepts_gzip
from ..call import Call
from ..dates import iso_milliseconds
from ..errors import VendorError
from ..model import Bucket, Part, Upload, Version
from ..ranges import clamped_range, contained_range
from ..vendors import GIB, KIB
from ..wire import parse_number
from .appends import NEXT_POSITION
from .attributes import restore_status
from .dialect import CopyRules, ListingRules, TagRules, XmlDialect
from .documents import (
    DECLARATION,
    encode,
    leaf,
    leaves,
    malformed,
    node,
    parse,
    required_text,
    text_at,
    xml_reply,
)

_ACCOUNT = "1000000000000001"
_CLASSES = ("Standard", "IA", "Archive", "ColdArchive", "DeepColdArchive")
_SSE = "x-oss-server-side-encryption"
_KMS_KEY = f"{_SSE}-key-id"
_DATA_ENCRYPTION = "x-oss-server-side-data-encryption"
_WRITE_CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
_COMPRESSED_TYPES = re.compile(
    r"text/(plain|html|css|xml|json|cache-manifest)"
    r"|application/(json|javascript|x-javascript|rss\+xml)"
)
_RENDERED_TYPES = re.compile(r"text/html|image/.*")
# Stands in for the many fine-grained numbers that are not known.
_UNKNOWN_EC = "0000-00000000"


class OssDialect(XmlDialect):
    listing = ListingRules(
        default_keys=100,
        default_buckets=100,
        most_buckets=1000,
        refuses_odd_page_sizes=True,
        longest_marker=1023,
        delimiter_error="InvalidArgument",
        unescaped="",
        has_v2=True,
        bucket_filters="prefix",
        always_sends_next_markers=True,
        multipart_date=iso_milliseconds,
        uploads_encoding_element="EncodingType",
        parts_encoding_element="EncodingType",
        uploads_booleans=("false", "true"),
    )
    copying = CopyRules(
        metadata_directives=("COPY", "REPLACE"),
        tagging_directives=("Copy", "Replace"),
        unchanged_source_error="NotModified",
        missing_source_error="NoSuchKey",
        unexpected_body_error="InvalidArgument",
        onto_itself_replaces=True,
        ignores_bad_range=True,
        only_pairs_part_conditions=False,
        largest_with_changes=GIB,
        unlimited_inside_bucket=True,
        object_date=iso_milliseconds,
        part_date=iso_milliseconds,
        reports_in_body=False,
    )
    tagging = TagRules(
        key=re.compile(r"[A-Za-z0-9 +\-=._:/]{1,128}"),
        value=re.compile(r"[A-Za-z0-9 +\-=._:/]{0,256}"),
        none_is_an_error=False,
    )

    location_prefix = "oss-"
    region_header_prefix = "oss-"
    bucket_acls = ("private", "public-read", "public-read-write")
    object_acls = ("default", *bucket_acls)
    object_acl_header = "object-acl"
    acl_belongs_on_complete = True
    archive_classes = ("Archive", "ColdArchive", "DeepColdArchive")
    unnamed_storage_class = None
    not_archived_error = "OperationNotSupported"
    delete_marker_read_error = "MethodNotAllowed"

    answers_early = False
    complete_attributes = ""
    completes_all_on_request = True
    takes_chunked_parts = True
    guards_puts_atomically = True
    names_null_version_on_put = True
    sends_content_md5 = True
    deleting_nothing_is_an_error = False
    itemises_delete_errors = False
    requires_quiet_element = False
    missing_header_error = "MissingArgument"
    encodes_write_results = True
    has_object_meta = True
    has_appends_and_links = True

    def admit(self, call: Call, *, manages_bucket: bool) -> None:
        wire = call.wire
        if wire.bucket and not call.vendor.bucket_name.fullmatch(wire.bucket):
            raise VendorError("InvalidBucketName", "The bucket name breaks the naming rules.")
        if call.behaves("public-endpoint-forbidden") and not (manages_bucket or wire.via_cname):
            raise VendorError(
                "PublicEndpointForbidden", "Data operations need a CNAME.", ec="0048-00000401"
            )
        if wire.method in ("PUT", "POST") and any(map(call.header, _WRITE_CONDITIONS)):
            raise VendorError("NotImplemented", "A write cannot carry an If-* header.")

    def error_document(self, call: Call, error: VendorError) -> str:
        facts = leaves(
            Code=error.code,
            Message=error.message,
            RequestId=call.request_id,
            HostId=call.http.host,
            EC=_error_number(error),
        )
        return node("Error", facts)

    def error_reply(self, call: Call, error: VendorError) -> web.Response:
        document = self.error_document(call, error)
        headers = {**error.headers, "x-oss-ec": _error_number(error)}
        if call.http.method == "HEAD":
            # A header has less room than a body, and a signature error quotes the whole request.
            brief = VendorError(error.code, error.message[:500], ec=error.ec)
            body = DECLARATION + encode(self.error_document(call, brief))
            headers["x-oss-err"] = base64.b64encode(body).decode()
        return xml_reply(call, document, headers, error.status(call.vendor))

    def owner(self, call: Call, element: str = "Owner") -> str:
        return node(element, leaves(ID=_ACCOUNT, DisplayName=_ACCOUNT))

    def listed_buckets(self, call: Call) -> list[Bucket]:
        prefix = call.parameter("prefix")
        return [bucket for bucket in call.store.buckets() if bucket.name.startswith(prefix)]

    def buckets_document(
        self, call: Call, buckets: list[Bucket], limit: int, next_marker: str | None
    ) -> str:
        region = call.settings.served_region
        entries = (
            leaves(
                CreationDate=iso_milliseconds(bucket.created),
                ExtranetEndpoint=call.settings.served_domain,
                IntranetEndpoint=call.settings.served_domain,
                Location=self.location_prefix + region,
                Name=bucket.name,
                Region=region,
                StorageClass=bucket.storage_class,
            )
            for bucket in buckets
        )
        paging = leaves(
            Prefix=call.parameter("prefix"),
            Marker=call.parameter("marker"),
            MaxKeys=limit,
            IsTruncated=True,
            NextMarker=next_marker,
        )
        return node(
            "ListAllMyBucketsResult",
            paging if next_marker else "",
            self.owner(call),
            node("Buckets", *(node("Bucket", entry) for entry in entries)),
        )

    def new_bucket_class(self, call: Call) -> str:
        if not call.control_body:
            return "Standard"
        known = ["StorageClass", "DataRedundancyType", "LocationConstraint"]
        root = parse(call.control_body, "CreateBucketConfiguration", known)
        location = self.location_prefix + call.settings.served_region
        if text_at(root, "LocationConstraint") not in (None, location):
            raise VendorError("InvalidLocationConstraint", f"This endpoint is in {location}.")
        if text_at(root, "DataRedundancyType") not in (None, "LRS", "ZRS"):
            raise VendorError("InvalidArgument", "DataRedundancyType must be LRS or ZRS.")
        return _known_class(text_at(root, "StorageClass") or "Standard")

    def acl_reply(self, call: Call, acl: str) -> web.Response:
        grants = node("AccessControlList", leaf("Grant", acl))
        return xml_reply(call, node("AccessControlPolicy", self.owner(call), grants))

    def storage_class(self, call: Call) -> str:
        return _known_class(call.vendor_header("storage-class") or call.bucket().storage_class)

    def default_content_type(self, key: str) -> str:
        extension = "." + key.rpartition(".")[2].lower() if "." in key else ""
        return mimetypes.types_map.get(extension, "application/octet-stream")

    def encryption(self, call: Call) -> dict[str, str]:
        sent = {n: value for n in (_SSE, _KMS_KEY, _DATA_ENCRYPTION) if (value := call.header(n))}
        method, cipher = sent.get(_SSE), sent.get(_DATA_ENCRYPTION)
        if method not in (None, "AES256", "KMS", "SM4") or cipher not in (None, "SM4"):
            raise VendorError("InvalidEncryptionAlgorithmError", "Use AES256, KMS or SM4.")
        if method == "KMS":
            return {_KMS_KEY: "kms-default-key", **sent}
        if sent.keys() - {_SSE}:
            raise VendorError("InvalidArgument", "A key id or a data cipher needs KMS.")
        return sent

    def check_encryption_headers(
        self, call: Call, encryption: Mapping[str, str], *, copy_source: bool = False
    ) -> None:
        if not copy_source and call.header(_SSE):
            raise VendorError("InvalidArgument", f"{_SSE} is not allowed on this request.")

    def restore_days(self, call: Call, storage_class: str) -> int:
        if not call.control_body and storage_class == "Archive":
            return 1
        root = parse(call.control_body, "RestoreRequest", ["Days", "JobParameters", "Tier"])
        if storage_class == "Archive" and root.find("JobParameters") is not None:
            raise malformed("An Archive object is restored without JobParameters.")
        days = parse_number(required_text(root, "Days"), "Days")
        longest = 7 if storage_class == "Archive" else 365
        tier = text_at(root, "JobParameters/Tier")
        if not 1 <= days <= longest or tier not in (None, "Expedited", "Standard", "Bulk"):
            raise VendorError("InvalidArgument", f"Days or Tier does not suit {storage_class}.")
        return days

    def copy_source(self, call: Call, path: str) -> tuple[str, str]:
        match = re.fullmatch(r"/([^/]+)/(.+)", path)
        if not match:
            raise VendorError("InvalidArgument", "The source must be /<bucket>/<key>.")
        return match[1], match[2]

    def read_range(self, call: Call, header: str, size: int) -> range | None:
        first = header.partition(",")[0]
        if size and call.vendor_header("range-behavior") == "standard":
            return clamped_range(first, size)
        return contained_range(first, size)

    def read_headers(self, call: Call, version: Version) -> dict[str, str]:
        headers = {"x-oss-object-type": _object_type(version)}
        if version.appendable:
            headers[NEXT_POSITION] = str(version.size)
        has_own = "Content-Disposition" in version.attributes.headers
        if not call.wire.via_cname and (not has_own or _has_type(version, _RENDERED_TYPES)):
            headers |= {"Content-Disposition": "attachment", "x-oss-force-download": "true"}
        return headers

    def compresses(self, call: Call, version: Version) -> bool:
        return (
            accepts_gzip(call)
            and version.size >= KIB
            and "Content-Encoding" not in version.attributes.headers
            and _has_type(version, _COMPRESSED_TYPES)
        )

    def object_details(self, call: Call, version: Version) -> str:
        return leaves(Type=_object_type(version), RestoreInfo=restore_status(call, version))

    def upload_details(self, call: Call, upload: Upload) -> str:
        return ""

    def part_details(self, part: Part) -> str:
        return leaf("HashCrc64ecma", part.crc64)


def _error_number(error: VendorError) -> str:
    return error.ec or ("0042-00000203" if error.code == "NoSuchUpload" else _UNKNOWN_EC)


def _known_class(name: str) -> str:
    if name not in _CLASSES:
        raise VendorError("InvalidArgument", f"There is no storage class {name}.")
    return name


def _object_type(version: Version) -> str:
    if version.link_target:
        return "Symlink"
    if version.appendable:
        return "Appendable"
    return "Normal" if version.md5 else "Multipart"


def _has_type(version: Version, types: re.Pattern[str]) -> bool:
    media_type = version.attributes.headers["Content-Type"].partition(";")[0]
    return bool(types.fullmatch(media_type.strip().lower()))
