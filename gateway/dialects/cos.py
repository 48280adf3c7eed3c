"""Tencent COS: q-sign signatures, `<name>-<APPID>` buckets and `x-cos-*` headers."""

import hmac
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from hashlib import sha1
from typing import Any

from gateway.config.access_keys import Credentials
from gateway.config.schema import BackendSettings
from gateway.dialects.capabilities import Capabilities
from gateway.dialects.faults import ErrorTable, Fault, VendorError, each_to, fault_error
from gateway.dialects.header_map import HeaderMap
from gateway.dialects.keys import refused_key, with_hidden_dot_segments
from gateway.dialects.metadata import MetadataRules
from gateway.dialects.setting_codecs.cloud_lifecycle import CosLifecycle
from gateway.dialects.setting_codecs.encryption import EncryptionCodec
from gateway.dialects.setting_codecs.tags import TagsCodec
from gateway.dialects.wire import Call, Reply
from gateway.dialects.xml_dialect import XmlDialect
from gateway.s3 import limits, sigv2
from gateway.s3.bucket_settings import ENCRYPTION
from gateway.s3.checksums import VENDOR_CRC64
from gateway.s3.errors import S3Error
from gateway.s3.headers import CUSTOMER_KEY_HEADERS
from gateway.s3.model import ObjectRef
from gateway.s3.request import escape, escape_path

# A signature is good for as much clock error as COS allows, in either direction.
_WINDOW_SECONDS = 15 * 60
_UNSIGNED = ("accept-encoding", "content-language")
_REPEATED_SLASH = re.compile(r"(?:(?<=/)|(?<=%2F))/")
_TAG_TEXT = re.compile(r"[A-Za-z0-9 +=._:/-]*")
_CLASSES = {
    "STANDARD_IA": "STANDARD_IA",
    "INTELLIGENT_TIERING": "INTELLIGENT_TIERING",
    "GLACIER": "ARCHIVE",
    "DEEP_ARCHIVE": "DEEP_ARCHIVE",
}
_MULTI_AZ_CLASSES = ("MAZ_STANDARD", "MAZ_STANDARD_IA", "MAZ_INTELLIGENT_TIERING", "MAZ_ARCHIVE")
_NEEDS_CNAME = (
    "COS does not serve .apk and .ipa files on its own domains. Bind a custom domain to the "
    "bucket, and name it under `cnames` in the gateway's settings."
)
_ERRORS: ErrorTable = {
    "NoSuchCopySource": "NoSuchKey",
    "NoSuchEncryptionConfiguration": ENCRYPTION.unset,
    "KeyTooLong": "KeyTooLongError",
    "BucketNameTooLong": "InvalidBucketName",
    "EntitySizeNotMatch": "IncompleteBody",
    "UserNetworkTooSlow": "RequestTimeout",
    "XMLSizeLimit": "MaxMessageLengthExceeded",
    "KmsKeyNotExist": "KMS.NotFoundException",
    "KmsKeyDisabled": "KMS.DisabledException",
    "KmsInternalException": "InternalError",
    "RestoreNonArchiveObject": "InvalidObjectState",
    "RequestHasExpired": Fault.CLOCK,
    "PathStyleDomainForbidden": Fault.ADDRESSING,
    "InvalidRegionName": Fault.REGION,
    **each_to(Fault.THROTTLED, "PathConflict UploadConflict KmsFreqControl"),
    **each_to("InvalidArgument", "InvalidObjectName InvalidCopySource InvalidDelimiter"),
    **each_to("InvalidArgument", "ListPartUploadIdIsEmpty SSEContentNotSupported"),
    **each_to("InvalidArgument", "SSEHeaderNotAllowed"),
    **each_to("InvalidRequest", "BadRequest BadRquest SsecDecryptHeaderInvalid"),
    **each_to("InvalidRequest", "BucketVersionNotOpen KmsException"),
    **each_to("InvalidStorageClass", "NotSupportedStorageClass MAZOperationNotSupportOnOAZBucket"),
    **each_to("InvalidStorageClass", "OAZOperationNotSupportOnMAZBucket"),
    **each_to("AccessDenied", "PaymentRequired UnavailableForLegalReasons"),
    **each_to("AccessDenied", "DomainAuditFailed"),
}


@lru_cache(maxsize=16)
def sign_key(secret_key: str, key_time: str) -> str:
    return hmac.digest(secret_key.encode(), key_time.encode(), "sha1").hex()


def authorization(
    access_key: str,
    key: str,
    key_time: str,
    method: str,
    path: str,
    query: Mapping[str, str],
    headers: Mapping[str, str],
) -> str:
    """`path` is the decoded one, and `key` comes from `sign_key`."""
    parameter_names, parameters = _canonical(query)
    header_names, header_text = _canonical(headers)
    http_string = f"{method.lower()}\n{path}\n{parameters}\n{header_text}\n"
    text = f"sha1\n{key_time}\n{sha1(http_string.encode()).hexdigest()}\n"
    return (
        f"q-sign-algorithm=sha1&q-ak={access_key}&q-sign-time={key_time}&q-key-time={key_time}"
        f"&q-header-list={header_names}&q-url-param-list={parameter_names}"
        f"&q-signature={sigv2.hmac_sha1(key, text).hex()}"
    )


def _canonical(items: Mapping[str, str]) -> tuple[str, str]:
    if not items:
        return "", ""
    pairs = sorted([(escape(name).lower(), escape(value)) for name, value in items.items()])
    return ";".join([name for name, _ in pairs]), "&".join([f"{n}={v}" for n, v in pairs])


class Cos(XmlDialect):
    capabilities = Capabilities(
        key_bytes=850,
        stored_digest=VENDOR_CRC64,
        no_create_only="COS's guard is reportedly not atomic (`create_only: true` accepts that)",
        guard_fails_when_versioned=True,
        needs_consecutive_parts=True,
        inherits_from_bucket=True,
        listings_lag=True,
        merges_slashes=True,
        may_be_hierarchical=True,
    )
    header_map = HeaderMap(
        "x-cos-",
        # With no header, a multi-AZ bucket picks its own standard class.
        storage_classes={"STANDARD": "", **_CLASSES, **{name: name for name in _MULTI_AZ_CLASSES}},
        class_names={
            "MAZ_STANDARD": "STANDARD",
            **{zone + cos: s3 for s3, cos in _CLASSES.items() for zone in ("", "MAZ_")},
        },
        acls={
            name: name
            for name in (
                *("private", "public-read", "public-read-write", "authenticated-read"),
                *("bucket-owner-read", "bucket-owner-full-control"),
            )
        },
        encryption_algorithms={"AES256": "AES256", "aws:kms": "cos/kms"},
        encryption_headers={
            "algorithm": "server-side-encryption",
            "kms_key_id": "server-side-encryption-cos-kms-key-id",
            "kms_context": "server-side-encryption-context",
            **CUSTOMER_KEY_HEADERS,
        },
        metadata=MetadataRules(
            2 * limits.KIB, mirrored_headers=("content-language", "content-disposition")
        ),
    )
    errors = _ERRORS
    codecs = (
        CosLifecycle(header_map),
        EncryptionCodec({"AES256": "AES256", "aws:kms": "KMS"}),
        TagsCodec(
            fits=lambda tags: all(map(_TAG_TEXT.fullmatch, (*tags, *tags.values()))),
            limits="keys and values from ASCII letters, digits, space and + - = . _ : /",
        ),
    )
    options = frozenset(
        {"appid", "cnames", "create_only", "listings", "listing_wait_seconds", "sparse_parts"}
    )
    default_endpoint = "https://cos.{region}.myqcloud.com"
    key_variables = ("COS_SECRET_ID", "COS_SECRET_KEY")
    zoneless_offset_hours = 8
    tag_rules = (
        "keys of 1 to 127 and values of 1 to 255 characters, "
        "from ASCII letters, digits, space and + - = . _ : / @"
    )
    metadata_replace = "Replaced"
    tagging_directives = ("Copy", "Replaced")
    restore_tier_parent = "CASJobParameters"
    listings_always_escaped = True

    def __init__(self, settings: BackendSettings) -> None:
        super().__init__(settings)
        self._suffix = f"-{settings.appid}" if settings.appid else ""
        cnames = (settings.cnames or {}).items()
        self._cnames = {
            name.removesuffix(self._suffix) + self._suffix: host for name, host in cnames
        }
        if settings.create_only:
            self.capabilities = replace(self.capabilities, no_create_only="")

    def vendor_bucket(self, name: str) -> str:
        name = super().vendor_bucket(name.removesuffix(self._suffix) + self._suffix)
        if not name.rpartition("-")[2].isdigit():
            raise S3Error("InvalidBucketName", "With no appid set, the name must end in -<APPID>.")
        return name

    def client_bucket(self, vendor_name: str) -> str:
        return vendor_name.removesuffix(self._suffix)

    def appid_among(self, vendor_names: Sequence[str]) -> str:
        endings = {name.rpartition("-")[2] for name in vendor_names}
        return min(endings) if len(endings) == 1 and min(endings).isdigit() else ""

    def check_key(self, key: str) -> None:
        super().check_key(key)
        if re.search("[\x18-\x1b]", key):
            raise refused_key("it holds one of the bytes 0x18 to 0x1B")

    def restore(self, bucket: str, ref: ObjectRef, days: int, tier: str) -> Call[int]:
        return super().restore(bucket, ref, days, tier or "Standard")

    def error(self, call: Call[Any], reply: Reply) -> VendorError:
        if self._is_origin_pull(call, reply):
            return VendorError("NoSuchKey")
        error = super().error(call, reply)
        if error.vendor_code == "DownloadForbidden":
            return VendorError("AccessDenied", _NEEDS_CNAME, vendor_code=error.vendor_code)
        if error.code == "OperationAborted" and "partNumber" in call.query:
            return fault_error(Fault.THROTTLED, "two uploads of one part", error.vendor_code, 409)
        return error

    def is_hierarchical(self, bucket: str) -> Call[bool]:
        def read(reply: Reply) -> bool:
            return reply.headers.get("x-cos-bucket-arch", "").upper() == "OFS"

        return Call("HeadBucket", "HEAD", read, bucket)

    def _is_origin_pull(self, call: Call[Any], reply: Reply) -> bool:
        """Such a rule answers for a missing key with a redirect to where else it might be.

        A redirect to another region comes with an error code, or leads to the same bucket.
        """
        is_read = call.key and call.method in ("GET", "HEAD")
        if reply.status not in (301, 302, 307) or not is_read or not self.request_id(reply):
            return False
        location = reply.headers.get("location", "")
        if self._read_error(reply)[0] or f"//{call.bucket}." in location:
            return False
        return bool(location) or reply.status == 302

    def _address(self, bucket: str, escaped_key: str) -> tuple[str, str]:
        if bucket in self._cnames:
            return self._cnames[bucket], f"/{escaped_key}"
        # These two endpoints serve buckets only.
        if not bucket and self.host == "cos.accelerate.myqcloud.com":
            return "service.cos.myqcloud.com", "/"
        if not bucket and re.fullmatch(r"cos-internal\.[\w-]+\.tencentcos\.cn", self.host):
            return "service.cos.tencentcos.cn", "/"
        return super()._address(bucket, escaped_key)

    def _escape_key(self, key: str) -> str:
        # COS merges bare slashes, so each one that follows another is escaped.
        path = with_hidden_dot_segments(escape_path(key))
        return _REPEATED_SLASH.sub("%2F", path) if "//" in key or "%2F" in path else path

    def _copy_source(self, bucket: str, key: str) -> str:
        return f"{bucket}.cos.{self.settings.region}.myqcloud.com/{escape_path(key)}"

    def _error_fields(self, reply: Reply) -> dict[str, str]:
        found = super()._error_fields(reply)
        if "request has expired" in f"{found.get('Code')} {found.get('Message')}".lower():
            found["Code"] = "RequestHasExpired"
        return found

    def _authorize(
        self,
        call: Call[Any],
        path: str,
        headers: dict[str, str],
        credentials: Credentials,
        now: int,
    ) -> None:
        key_time = f"{now - _WINDOW_SECONDS};{call.expires or now + _WINDOW_SECONDS}"
        key = sign_key(credentials.secret_key, key_time)
        signed = {name: value for name, value in headers.items() if name not in _UNSIGNED}
        headers["authorization"] = authorization(
            credentials.access_key, key, key_time, call.method, f"/{call.key}", call.query, signed
        )
