"""Alibaba OSS: signatures V4 and V1, upper-case ETags and `x-oss-*` headers."""

import re
from base64 import b64decode
from collections.abc import Mapping, Sequence
from typing import Any

from gateway.config.access_keys import Credentials
from gateway.dialects.base import CopySource
from gateway.dialects.capabilities import Capabilities
from gateway.dialects.faults import ErrorTable, Fault, VendorError, bad_reply, each_to
from gateway.dialects.header_map import HeaderMap
from gateway.dialects.keys import with_hidden_dot_segments
from gateway.dialects.metadata import MetadataRules
from gateway.dialects.setting_codecs.cloud_lifecycle import OssLifecycle
from gateway.dialects.setting_codecs.encryption import EncryptionCodec
from gateway.dialects.setting_codecs.tags import TagsCodec
from gateway.dialects.wire import Call, Reply
from gateway.dialects.xml_dialect import XmlDialect
from gateway.dialects.xml_replies import error_fields
from gateway.s3 import limits, sigv2, xml
from gateway.s3.bucket_settings import ENCRYPTION, LIFECYCLE, SELECTORS
from gateway.s3.checksums import MD5, VENDOR_CRC64, digest_of
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.dates import compact_date, http_date
from gateway.s3.model import (
    NO_ENCRYPTION,
    Encryption,
    ObjectInfo,
    ObjectRef,
    Part,
    Tags,
    Upload,
    Written,
)
from gateway.s3.request import escape, escape_path
from gateway.s3.sigv4 import UNSIGNED_PAYLOAD, Signer

_V4 = "OSS4-HMAC-SHA256"
_V1_SUBRESOURCES = frozenset(
    {
        *("acl", "continuation-token", "delete", "partNumber", "restore", *SELECTORS),
        *("uploadId", "uploads", "versionId", "versioning", "versions"),
    }
)
_CLASSES = {
    "STANDARD": "Standard",
    "STANDARD_IA": "IA",
    "GLACIER": "Archive",
    "DEEP_ARCHIVE": "ColdArchive",
}
_ERRORS: ErrorTable = {
    "NoSuchLifecycle": LIFECYCLE.unset,
    "NoSuchServerSideEncryptionRule": ENCRYPTION.unset,
    "InvalidObjectName": "InvalidArgument",
    "SymlinkTargetNotExist": "NoSuchKey",
    "OperationNotSupported": "InvalidRequest",
    "SecondLevelDomainForbidden": Fault.ADDRESSING,
    "PublicEndpointForbidden": Fault.NEEDS_CNAME,
    "WrongRegion": Fault.REGION,
    **each_to(Fault.TOKEN, "InvalidSecurityToken SecurityTokenExpired"),
    **each_to("BadDigest", "InvalidDigest InvalidCRC64"),
    **each_to("MalformedXML", "InvalidXMLFormat UserKeyMustBeSpecified"),
    **each_to("InvalidTag", "InvalidTaggingKey RepeatedTags TooManyTags"),
    **each_to("InvalidRequest", "MissingArgument InvalidTargetType KmsServiceNotEnabled"),
    **each_to("InvalidPart", "FilePartNotExist FilePartStale FilePartInterity"),
    **each_to("AccessDenied", "BucketNotBelongTo UserDisable BucketDisable"),
    **each_to("KMS.NotFoundException", "KeyNotFound AliasNotFound"),
    **each_to(Fault.THROTTLED, "TotalQpsLimitExceeded MetaOperationQpsLimitExceeded"),
    **each_to(Fault.THROTTLED, "ActiveRequestLimitExceeded CpuLimitExceeded"),
    **each_to(Fault.THROTTLED, "UploadTrafficRateLimitExceeded DownloadTrafficRateLimitExceeded"),
}
_WRONG_SIGNING_REGION = "0002-00000226"


def _takes_bucket_tags(tags: Tags) -> bool:
    return len(tags) <= 20 and all(
        len(key.encode()) <= 64
        and len(value.encode()) <= 128
        and not key.startswith(("http://", "https://", "Aliyun"))
        for key, value in tags.items()
    )


def _resource(bucket: str, key: str) -> str:
    return f"/{bucket}/{key}" if bucket else "/"


def authorization_v4(
    credentials: Credentials,
    region: str,
    call: Call[Any],
    headers: Mapping[str, str],
    also: Sequence[str] = (),
) -> str:
    """`also` names headers to sign beyond those that OSS always signs."""
    query = ""
    if call.query:
        pairs = sorted([(escape(name), escape(value)) for name, value in call.query.items()])
        query = "&".join([f"{name}={value}" if value else name for name, value in pairs])
    signed = ("content-type", "content-md5", *also)
    lines = [f"{n}:{headers[n]}\n" for n in sorted(headers) if n[:6] == "x-oss-" or n in signed]
    path, additional = _resource(call.bucket, escape_path(call.key)), ";".join(also)
    canonical = "\n".join((call.method, path, query, "".join(lines), additional, UNSIGNED_PAYLOAD))

    timestamp = headers["x-oss-date"]
    scope = f"{timestamp[:8]}/{region}/oss/aliyun_v4_request"
    signature = Signer("aliyun_v4" + credentials.secret_key, timestamp, scope).sign_request(
        canonical, _V4
    )
    listed = f"AdditionalHeaders={additional}," if also else ""
    return f"{_V4} Credential={credentials.access_key}/{scope},{listed}Signature={signature}"


def authorization_v1(credentials: Credentials, call: Call[Any], headers: Mapping[str, str]) -> str:
    path = _resource(call.bucket, call.key)
    resource = sigv2.resource_with_query(path, call.query.items(), _V1_SUBRESOURCES)
    date = headers.get("x-oss-date") or headers["date"]
    signature = sigv2.sign(credentials.secret_key, call.method, headers, date, "x-oss-", resource)
    return f"OSS {credentials.access_key}:{signature}"


class Oss(XmlDialect):
    capabilities = Capabilities(
        key_bytes=1023,
        stored_digest=VENDOR_CRC64,
        guard_fails_when_versioned=True,
        acl_at_complete=True,
        may_refuse_empty_parts=True,
        inherits_from_bucket=True,
        has_default_class=True,
        classes_without_restore_tiers=("GLACIER",),
    )
    header_map = HeaderMap(
        "x-oss-",
        storage_classes=_CLASSES,
        class_names={
            "DEEPCOLDARCHIVE": "DEEP_ARCHIVE",
            **{oss.upper(): s3 for s3, oss in _CLASSES.items()},
        },
        acls={
            "bucket-owner-full-control": "private",
            **{name: name for name in ("private", "public-read", "public-read-write")},
        },
        object_acl_header="object-acl",
        encryption_algorithms={"AES256": "AES256", "aws:kms": "KMS"},
        encryption_headers={
            "algorithm": "server-side-encryption",
            "kms_key_id": "server-side-encryption-key-id",
        },
        metadata=MetadataRules(
            8 * limits.KIB, mirrored_headers=("content-language", "content-disposition")
        ),
    )
    errors = _ERRORS
    codecs = (
        OssLifecycle(header_map),
        EncryptionCodec(header_map.encryption_algorithms, "ServerSideEncryptionRule", False),
        TagsCodec(
            fits=_takes_bucket_tags,
            limits="20, with keys of up to 64 bytes that start with none of http://, https:// and "
            "Aliyun, and values of up to 128 bytes",
        ),
    )
    options = frozenset({"cnames", "signature"})
    default_endpoint = "https://oss-{region}.aliyuncs.com"
    key_variables = ("OSS_ACCESS_KEY_ID", "OSS_ACCESS_KEY_SECRET")
    tag_rules = "keys and values from ASCII letters, digits, space and + - = . _ : /"
    tagging_directives = ("Copy", "Replace")
    restore_tier_parent = "JobParameters"

    def vendor_etag(self, etag: str) -> str:
        return etag.upper()

    def multipart_etag(self, parts: Sequence[Part]) -> str:
        text = "".join([part.etag for part in parts]).upper()
        return f"{digest_of(MD5, text.encode()).hex()}-{len(parts)}"

    def error(self, call: Call[Any], reply: Reply) -> VendorError:
        error = super().error(call, reply)
        if error.vendor_code == "OperationNotSupported" and "restore" in call.query:
            return VendorError("InvalidObjectState", "The object is not archived.")
        if error.code == "InvalidPart" and call.method in ("GET", "HEAD"):
            return VendorError("ServiceUnavailable", fault=Fault.SERVER, cause=error.vendor_code)
        return error

    def get_object(
        self,
        bucket: str,
        ref: ObjectRef,
        encryption: Encryption = NO_ENCRYPTION,
        byte_range: ByteRange | None = None,
    ) -> Call[ObjectInfo]:
        call = super().get_object(bucket, ref, encryption, byte_range)
        if byte_range:
            call.headers["x-oss-range-behavior"] = "standard"
        return call

    def copy_part(
        self,
        upload: Upload,
        number: int,
        source: CopySource,
        span: Span | None,
        encryption: Encryption,
    ) -> Call[Written]:
        call = super().copy_part(upload, number, source, span, encryption)
        read_result = call.read

        def read(reply: Reply) -> Written:
            written = read_result(reply)
            # OSS copies the whole source, with no Content-Range, when it dislikes the range.
            copied = re.findall("[0-9]+-[0-9]+", reply.headers.get("content-range", ""))
            if span and copied != [f"{span.start}-{span.stop - 1}"]:
                raise bad_reply("a part copy did not confirm its range")
            return written

        call.read = read
        return call

    def _is_own_region(self, location: str) -> bool:
        return super()._is_own_region(location.removeprefix("oss-"))

    def _address(self, bucket: str, escaped_key: str) -> tuple[str, str]:
        if self.settings.cnames and bucket in self.settings.cnames:
            return self.settings.cnames[bucket], f"/{escaped_key}"
        return super()._address(bucket, escaped_key)

    def _escape_key(self, key: str) -> str:
        return with_hidden_dot_segments(escape_path(key))

    def _copy_source(self, bucket: str, key: str) -> str:
        return f"/{bucket}/{escape(key)}"

    def _read_acl(self, policy: xml.Element) -> str:
        grants = {(grant.text or "").strip() for grant in xml.descendants(policy, "Grant")}
        if len(grants) != 1 or not grants <= {"default", *(self.header_map.acls or ())}:
            raise bad_reply("an ACL could not be read")
        return grants.pop()

    def _error_fields(self, reply: Reply) -> dict[str, str]:
        try:
            found = error_fields(reply.body or b64decode(reply.headers.get("x-oss-err", "")))
        except ValueError:
            return {}
        # For a bucket in another region, OSS names the endpoint to use instead.
        if found.get("EC", "").strip() == _WRONG_SIGNING_REGION or "Endpoint" in found:
            found["Code"] = "WrongRegion"
        return found

    def _authorize(
        self,
        call: Call[Any],
        path: str,
        headers: dict[str, str],
        credentials: Credentials,
        now: int,
    ) -> None:
        if self.settings.signature == "v1":
            headers["date"] = http_date(now)
            headers["authorization"] = authorization_v1(credentials, call, headers)
        else:
            headers["x-oss-date"] = compact_date(now)
            headers["x-oss-content-sha256"] = UNSIGNED_PAYLOAD
            headers["authorization"] = authorization_v4(
                credentials, self.settings.region, call, headers
            )
