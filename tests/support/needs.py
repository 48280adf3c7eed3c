"""What a test of the behaviour suite may ask for, and why a given run cannot supply it."""

from dataclasses import dataclass

from gateway.dialects import make_dialect


@dataclass(frozen=True)
class Circumstances:
    """What decides, beside the backend's settings. The defaults suit a backend of our own."""

    has_locks: bool = False
    # Of the bucket that most tests share: Enabled, Suspended, or empty if it never had versions.
    versioning: str = ""
    # False on somebody's account, where the run has one prefix and nothing else.
    owns_account: bool = True
    # Storage classes and KMS keys cost money on a cloud, and a fresh store has none set up.
    may_use_extras: bool = True


def unmet_needs(backend, run):
    """For every need, the reason why it is not met, or an empty string if it is."""
    dialect = make_dialect(backend)
    can, headers = dialect.capabilities, dialect.header_map

    def unless(holds, reason):
        return "" if holds else reason

    def offered(table, value):
        return unless(table is None or value in table, f"the backend lacks {value}")

    def extra(table, value):
        reason = "the run uses no KMS key and no storage class but the standard one"
        return offered(table, value) or unless(run.may_use_extras, reason)

    confined = unless(run.owns_account, "the run stays under one prefix of one bucket")
    versions = unless(can.versioning, "the backend has no versioning")
    records = unless(backend.records.enabled, "records are switched off")
    has_guard = not (can.no_create_only or (can.guard_fails_when_versioned and run.versioning))
    needs_locks = "this condition needs locks on this backend"
    return {
        "new_buckets": confined,
        "whole_bucket": confined,
        "public_acls": unless(can.acls, "the backend has no ACLs")
        or unless(run.owns_account, "the run makes nothing public"),
        "inherited_acls": unless(can.inherits_from_bucket, "objects do not inherit an ACL"),
        "versioning": versions
        or unless(run.owns_account or run.versioning == "Enabled", "the bucket keeps no versions"),
        "no_versioning": unless(not run.versioning, "the bucket has had versioning"),
        "records": records,
        "attributes": "" if can.keeps_attributes else records,
        "multipart_acls": records if can.acl_at_complete else "",
        "fresh_listings": unless(backend.listings != "eventual", "listings are set as eventual"),
        "part_gaps": unless(
            not can.needs_consecutive_parts or backend.sparse_parts == "stage",
            "the backend wants part numbers without gaps",
        ),
        "create_only": unless(run.has_locks or has_guard, needs_locks),
        "if_match": unless(run.has_locks or can.if_match_writes, needs_locks),
        "no_if_match": unless(not (run.has_locks or can.if_match_writes), "If-Match is served"),
        "aes256": offered(headers.encryption_algorithms, "AES256"),
        "customer_keys": unless(headers.takes_customer_keys, "the backend lacks customer keys"),
        "kms": extra(headers.encryption_algorithms, "aws:kms"),
        **{
            name.lower(): extra(headers.storage_classes, name)
            for name in ("STANDARD_IA", "REDUCED_REDUNDANCY", "GLACIER")
        },
    }
