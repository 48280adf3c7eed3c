QUICK = {"hold_seconds": 0.2, "keepalive_seconds": 0.1}


def is_complete(exchange):
    return exchange.is_complete


def writes_result(exchange):
    return exchange.method == "PUT" and exchange.target.endswith("/result")


def completes_sent(stack):
    return sum(map(is_complete, stack.proxy.seen))


def state(upload):
    got = upload.s3.get_object(**upload.object)
    return got["Body"].read(), got["Metadata"]


OLD = b"old bytes", {"age": "old"}
NEW = b"new bytes", {"age": "new"}
