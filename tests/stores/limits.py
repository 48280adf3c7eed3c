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

LIMITS = {
    "moto": [
        Limit("Customer keys are ignored", ["a_customer_key_is_needed_to_read"], _ACCEPTED),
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
        Limit(
            "A read of a delete marker gets 404",
            ["a_delete_marker_cannot_be_read"],
            r"assert \(404, ",
        ),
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
