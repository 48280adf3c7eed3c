"""A simple model of S3's listings, and paging through real ones."""


def model(rows, prefix, delimiter, after):
    """S3's listing of (key, id) rows: each is a (name, id), with None as a common prefix's id."""
    listed = []
    for key, row_id in rows:
        if not key.startswith(prefix):
            continue
        cut = key.find(delimiter, len(prefix)) if delimiter else -1
        row = (key, row_id) if cut < 0 else (key[: cut + len(delimiter)], None)
        if row[0] > after and row not in listed:
            listed.append(row)
    return listed


def paged(call, arguments, rows_of, next_arguments, size):
    rows = []
    while True:
        page = call(**arguments)
        found = rows_of(page) + [(each["Prefix"], None) for each in page.get("CommonPrefixes", [])]
        rows += sorted(found, key=lambda row: row[0])
        assert len(set(rows)) == len(rows), "a row has come twice"
        assert page.get("KeyCount", len(found)) == len(found)
        if not page["IsTruncated"]:
            assert len(found) <= size
            assert found or not rows, "the page before was not truncated after all"
            return rows
        assert len(found) == size
        arguments = arguments | next_arguments(page, rows[-1][0])


def contents(page):
    return [(each["Key"], "") for each in page.get("Contents", [])]
