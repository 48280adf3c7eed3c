def pages(setup, bucket, options):
    """Each page of a listing, as its sizes by key and its folders."""
    return [
        ({each.key: each.size for each in page.object_info}, page.common_prefixes)
        for page in setup.client.list_objects(bucket, **options)
    ]
