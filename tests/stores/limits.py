"""Each store's own limits: the tests of tests/behaviour that fail on it, and why.

A listed test runs twice, through the gateway and straight against the store, and must fail both
times in the way given here. A fault of the gateway's, or one that it makes worse, is no limit.
"""

from dataclasses import dataclass
from fnmatch import fnmatchcase


@dataclass(frozen=True)
class Limit:
    reason: str
    # Names of tests without `test_`. After a space may come a pattern for the cases.
    tests: list[str]
    # Regular expressions for the failure. The second is given only where it differs.
    directly: str
    through_gateway: str = ""

    def covers(self, test, case):
        entries = (each.partition(" ") for each in self.tests)
        return any(
            test == f"test_{name}" and fnmatchcase(case, cases or "*") for name, _, cases in entries
        )


_ACCEPTED = "DID NOT RAISE"
_NOT_PUBLIC = r"\['FULL_CONTROL'\] == \['FULL_CONTROL', 'READ'\]"
_NO_ENCRYPTION = "None == 'AES256'|'ServerSideEncryption': None"
_ODD_SLASHES = [
    "a_key_is_put_copied_and_deleted slashes",
    "a_key_is_uploaded_in_parts_and_listed slashes",
    "an_upload_is_aborted_by_its_listed_name slashes",
]

_MARKER_IS_404 = Limit(
    "A read of a delete marker by its id gets 404, not 405",
    ["a_delete_marker_cannot_be_read"],
    r"assert \(404, ",
)
_NO_NULL_VERSION = Limit(
    "While versioning is suspended, Complete does not name the version `null`",
    ["complete_names_the_null_version_while_versioning_is_suspended"],
    "None == 'null'",
)
_NO_CUSTOMER_KEYS = Limit(
    "Customer keys are ignored, so the gateway refuses them with 501",
    ["a_customer_key_is_needed_to_read"],
    _ACCEPTED,
    r"\(NotImplemented\) when calling the PutObject",
)
_IGNORES_AES256 = Limit(
    "`AES256` encryption is ignored",
    ["aes256_is_echoed", "each_step_of_an_upload_names_its_encryption"],
    _NO_ENCRYPTION,
)
_TIDIES_KEYS = Limit(
    "Keys are tidied as paths, so `a//b`, `a/./b` and `a/x/../b` overwrite `a/b`",
    ["an_untidy_key_never_replaces_the_tidy_one"],
    "b'untidy' == b'tidy'",
)

LIMITS = {
    "ceph": [
        Limit(
            "`_` in a metadata name becomes `-`",
            ["attributes_survive underscore-*"],
            "{'s3cmd-attrs'",
        ),
        Limit(
            "Complete must name every part that was uploaded",
            ["a_part_may_be_left_out", "only_the_last_part_may_be_small"],
            r"\(InvalidPart\) when calling the CompleteMultipartUpload",
        ),
        _IGNORES_AES256,
        Limit(
            "Tags that were given with CreateMultipartUpload cannot be read",
            ["tags_given_at_create"],
            "KeyError: 'TagSet'",
            "GetObjectTagging.*reply was not usable",
        ),
        Limit(
            "An unknown storage class gets `InvalidArgument`",
            ["an_unknown_class_is_refused"],
            r"\(400, 'InvalidArgument'\) ==",
        ),
        _MARKER_IS_404,
        _NO_NULL_VERSION,
    ],
    "minio": [
        Limit(
            "Keys with `//`, `./` or `../` are refused",
            _ODD_SLASHES,
            "XMinioInvalidObjectName",
        ),
        Limit(
            "ListMultipartUploads takes only a whole key as its prefix",
            ["uploads_match_the_model"],
            ": 0 rows for",
        ),
        Limit(
            "`AES256` encryption gets 501 unless a KMS is set up",
            [
                "aes256_is_echoed",
                "a_copy_onto_itself_may_just_encrypt",
                "each_step_of_an_upload_names_its_encryption",
            ],
            "KMS is not configured",
            r"\(NotImplemented\)",
        ),
        Limit(
            "Customer keys need an HTTPS endpoint",
            ["a_customer_key_is_needed_to_read"],
            "secure connection",
            r"\(InvalidRequest\) when calling the PutObject",
        ),
        Limit(
            "An ACL other than `private` is ignored on a write, and gets 501 from PutObjectAcl",
            ["a_public_acl_by_every_way_of_setting_it", "an_object_is_made_private bucket-*"],
            rf"{_NOT_PUBLIC}|\(NotImplemented\) when calling the PutObjectAcl",
        ),
        _NO_NULL_VERSION,
    ],
    "seaweedfs": [
        _TIDIES_KEYS,
        Limit(
            "A key that ends in `/` is a folder, and loses its bytes or its name",
            _ODD_SLASHES,
            "b'' == b'put'|/a/b/' ==|not enough values",
            r"b'' == b'put'|\['a/b/b'\] ==|not enough values",
        ),
        Limit(
            "DeleteBucket removes a bucket that has only open uploads",
            ["a_refused_delete_leaves_an_open_upload_whole"],
            _ACCEPTED,
        ),
        Limit("A write to a missing bucket creates it", ["a_missing_bucket"], _ACCEPTED),
        Limit(
            "A folder is still listed after its last key has gone",
            ["a_folder_goes_with_its_last_key"],
            "'Prefix': .* is None",
        ),
        Limit(
            "Complete accepts the ETag of a part that has been replaced",
            ["a_replaced_part_cannot_be_named"],
            _ACCEPTED,
        ),
        Limit(
            "A copy that replaces the metadata keeps the old `Content-Type`",
            ["a_copy_without_tags_takes_a_new_content_type", "the_metadata_directive REPLACE-*"],
            "'text/x-old' == 'text/x-new'",
        ),
        Limit(
            "An ACL is ignored on a write, and PutObjectAcl gets 500",
            ["a_public_acl_by_every_way_of_setting_it", "an_object_is_made_private"],
            rf"{_NOT_PUBLIC}|\(InternalError\) when calling the PutObjectAcl",
        ),
        Limit(
            "The steps of an upload do not name its encryption",
            ["each_step_of_an_upload_names_its_encryption"],
            _NO_ENCRYPTION,
        ),
        Limit(
            "`If-Match` on a missing key gets 412, not 404",
            ["if_match_creates_nothing"],
            r"assert \(412, ",
        ),
        Limit(
            "A read of a missing key's tags gets 500", ["tags_that_cannot_be"], r"assert \(500, "
        ),
        _MARKER_IS_404,
        _NO_NULL_VERSION,
    ],
    "rclone": [
        _TIDIES_KEYS,
        Limit(
            "A key loses a final `/`",
            [*_ODD_SLASHES[1:], "a_folder_marker_is_an_object"],
            r"/a//b' ==|not enough values|\['folder'\] ==",
            r"\['a/b'\] ==|not enough values|\['folder'\] ==",
        ),
        Limit(
            "Keys that differ only in their Unicode normal form are one object",
            ["keys_that_look_alike_stay_apart accents"],
            "At index 0 diff: 'e\u0301' != '\u00e9'",
        ),
        Limit(
            "`a` and `a/b` cannot both exist",
            ["a_key_may_also_be_the_folder_of_another"],
            r"\(InternalError\) when calling the PutObject",
        ),
        Limit(
            "There is no versioning",
            [
                "a_bucket_is_not_empty_while_it_has_versions",
                "a_delete_marker_cannot_be_read",
                "a_delete_marker_hides_the_object_until_it_is_removed",
                "a_repeated_complete_names_the_same_version",
                "complete_names_a_version_once_versioning_is_on",
                "complete_names_the_null_version_while_versioning_is_suspended",
                "each_version_keeps_its_own_parts",
                "each_write_makes_a_version",
                "versions_are_listed_newest_first_and_deleted_by_id",
                "versions_match_the_model",
            ],
            r"\(NotImplemented\) when calling the PutBucketVersioning",
        ),
        Limit(
            "There are no tags. Those given with a write are ignored",
            [
                "a_read_counts_the_tags",
                "tags_are_replaced_and_removed",
                "tags_given_at_create",
                "tags_given_with_a_put_come_back_sorted",
                "the_tagging_directive",
            ],
            "None == 2|when calling the GetObjectTagging",
            "None == 2|lacks GetObjectTagging",
        ),
        Limit(
            "There are no ACLs",
            [
                "a_bucket_is_made_private",
                "a_public_acl_by_every_way_of_setting_it",
                "an_object_is_made_private",
                "the_owner_that_the_acl_names_is_the_expected_one",
            ],
            # It takes them for other calls: a listing, and a put that empties the object.
            r"when calling the \w+Acl|KeyError: 'Owner'|b'' == b'x'",
            r"\(NotImplemented\) when calling the \w+Acl",
        ),
        _IGNORES_AES256,
        _NO_CUSTOMER_KEYS,
        Limit("Storage classes are ignored", ["an_unknown_class_is_refused"], _ACCEPTED),
        Limit("Any part may be small", ["only_the_last_part_may_be_small small"], _ACCEPTED),
        Limit(
            "A multipart ETag has no `-<parts>`",
            ["parts_1_5_and_8", "the_etag_counts_the_parts_wherever_it_is_shown"],
            "does not count the parts",
        ),
    ],
    "moto": [
        _NO_CUSTOMER_KEYS,
        Limit(
            "Conditions on a copy are ignored, and so is If-Match on a Complete",
            [
                "if_none_match_only_creates copy",
                "if_match_replaces_only_what_was_seen copy",
                "if_match_replaces_only_what_was_seen complete",
            ],
            _ACCEPTED,
        ),
        Limit(
            "A key with a line break finds no route",
            [
                "a_key_is_put_copied_and_deleted line_breaks",
                "a_key_is_uploaded_in_parts_and_listed line_breaks",
                "an_upload_is_aborted_by_its_listed_name line_breaks",
            ],
            r"\(404\)",
            "reply was not usable",
        ),
        Limit(
            "An upload to a key with a control character fails",
            ["keys_that_xml_cannot_hold"],
            r"\(500\) when calling the CreateMultipartUpload",
            r"\(InternalError\) when calling the CreateMultipartUpload",
        ),
        Limit(
            "A part for an aborted upload gets 500",
            ["an_aborted_upload_takes_no_part"],
            r"assert \(500, ",
        ),
        _MARKER_IS_404,
        Limit(
            "Complete names the version `null` in a bucket that never had versions",
            [
                "a_repeated_complete_gives_the_same_result",
                "complete_names_a_version_once_versioning_is_on",
            ],
            "'null' == None|'VersionId' not in",
        ),
    ],
}


def limit_of(store, test, case):
    return next((each for each in LIMITS.get(store, ()) if each.covers(test, case)), None)


def limited_tests(store):
    entries = (entry for limit in LIMITS.get(store, ()) for entry in limit.tests)
    return {f"test_{entry.partition(' ')[0]}" for entry in entries}
