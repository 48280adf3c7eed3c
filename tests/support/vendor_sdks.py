"""The vendors' own SDKs, aimed at an emulator."""

import oss2
from qcloud_cos import CosConfig, CosS3Client

from tests.support.stack import REGIONS, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY


def read_with_vendor_sdk(vendor, bucket, key):
    region = REGIONS[vendor.dialect]
    if vendor.dialect == "oss":
        auth = oss2.AuthV4(VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY)
        proxies = {"http": f"http://{vendor.address}"}
        sdk = oss2.Bucket(auth, "http://oss.test", bucket, region=region, proxies=proxies)
        return sdk.get_object(key).read()
    host, port = vendor.address.split(":")
    config = CosConfig(
        Region=region,
        SecretId=VENDOR_ACCESS_KEY,
        SecretKey=VENDOR_SECRET_KEY,
        Scheme="http",
        Endpoint="cos.test",
        IP=host,
        Port=int(port),
        ServiceDomain=vendor.address,
    )
    reply = CosS3Client(config, retry=0).get_object(vendor.vendor_name(bucket), key)
    return reply["Body"].get_raw_stream().read()
