"""The gateway, started with what the chart renders: arguments, variables and files."""

import base64
import json
import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.request import urlopen

from gateway.config.document import Document
from gateway.config.loader import read_settings
from gateway.store.locks.patience import Patience
from gateway.store.locks.stores import open_lock_store
from tests.deploy.chart import ROOT, Release, documented
from tests.deploy.tools import behind_tls, is_listening, project, tls_secret
from tests.support.clients import NO_RETRIES, RawClient, boto_client
from tests.support.etcd import PASSWORD, Etcd
from tests.support.process import BIN, free_port, wait_until
from tests.support.stack import VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY
from tests.support.uploads import MIB, Upload
from tests.support.vendor_sdks import read_with_vendor_sdk

SECRETS = {"COS_SECRET_ID": VENDOR_ACCESS_KEY, "COS_SECRET_KEY": VENDOR_SECRET_KEY}


def own_ports():
    return {"config": {name: f"0.0.0.0:{free_port()}" for name in ("listen", "admin_listen")}}


def stored_files(release):
    """The content of the release's ConfigMap and Secret, by kind and name."""
    name = release.deployment["metadata"]["name"]
    encoded = release.find("Secret")["data"]
    return {
        ("ConfigMap", name): {
            "gateway.yaml": release.settings_text.replace("0.0.0.0", "127.0.0.1")
        },
        ("Secret", name): {key: base64.b64decode(text).decode() for key, text in encoded.items()},
    }


def mount_volumes(release, root, stored):
    volumes = {volume["name"]: volume for volume in release.pod["volumes"]}
    for mount in release.container["volumeMounts"]:
        volume, path = volumes[mount["name"]], root / mount["mountPath"].lstrip("/")
        if "secret" in volume:
            files = stored["Secret", volume["secret"]["secretName"]]
        else:
            files = {} if "emptyDir" in volume else stored["ConfigMap", volume["configMap"]["name"]]
        if "subPath" not in mount:
            project(path, files)
        elif not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(files[mount["subPath"]])


@contextmanager
def running_pod(release, root, existing=None):
    """Does the kubelet's work, with `root` for / and on loopback. Yields the S3 port."""
    container, stored = release.container, stored_files(release) | (existing or {})
    mount_volumes(release, root, stored)
    environment = {"PATH": str(BIN), "TMPDIR": str(root / "tmp")}
    for source in container["envFrom"]:
        environment |= stored["Secret", source["secretRef"]["name"]]
    entrypoint = json.loads(re.search("ENTRYPOINT (.*)", (ROOT / "Dockerfile").read_text())[1])
    arguments = [f"{root}{each}" if os.path.isabs(each) else each for each in container["args"]]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}

    def passes(probe):
        request = container[probe]["httpGet"]
        try:
            return urlopen(f"http://127.0.0.1:{ports[request['port']]}{request['path']}").read()
        except OSError:
            assert process.poll() is None
            return False

    process = subprocess.Popen(entrypoint + arguments, env=environment, cwd=root)
    try:
        wait_until(lambda: passes("startupProbe"))
        assert passes("readinessProbe") and passes("livenessProbe")
        yield ports["s3"]
        process.terminate()
        assert process.wait(release.pod["terminationGracePeriodSeconds"]) == 0
    finally:
        process.kill()
        wait_until(lambda: not is_listening(("127.0.0.1", ports["s3"])))


def upload_to(vendor, s3):
    s3.create_bucket(Bucket="photos")
    upload = Upload(s3, "photos", "k").fill(MIB, 10)
    upload.complete()
    assert read_with_vendor_sdk(vendor, "photos", "k") == upload.data


def test_the_documented_values_take_an_upload_and_a_rotation(lab, tmp_path):
    vendor = lab.vendor("cos", appid="1250000000")
    backend = {"endpoint": "http://cos.test", "connect_to": vendor.address}
    config = {"backends": {"tencent": backend}, "shutdown": {"delay_seconds": 0}}
    overrides = own_ports(), {"config": config, "secrets": SECRETS}
    release = Release(*overrides)
    with running_pod(release, tmp_path) as port:
        url = f"http://127.0.0.1:{port}"
        upload_to(vendor, boto_client(url, "backup", "choose-a-long-random-text"))

        upgraded = Release(*overrides, {"secrets": {"BACKUP_SECRET": "rotated"}})
        mount_volumes(upgraded, tmp_path, stored_files(upgraded))
        wait_until(lambda: RawClient(url, "backup", "rotated").request("GET", "/").status == 200)


def test_variables_tls_a_custom_ca_and_workers_work_together(lab, authority, ca_file, tmp_path):
    vendor, secret = lab.vendor("cos", appid="1250000000"), "0123: #'\"${not a variable}"
    backend = {
        "endpoint": "https://cos.test",
        "connect_to": behind_tls(lab, vendor, authority, "*.cos.test")["connect_to"],
        "ca_file": "ca/vendor.pem",
    }
    release = Release(
        own_ports(),
        {"config": {"backends": {"tencent": backend}}, "secrets": SECRETS | {"APP": secret}},
        """
        config:
          workers: 2
          shutdown: {delay_seconds: 0}
          clients: [{access_key: "012345", secret_key: "${APP}", buckets: {"*": write}}]
          backends: {tencent: {appid: 1250000000}}
        tls: {existingSecret: listener}
        upstreamCa: {existingConfigMap: authorities}
        """,
    )
    existing = {
        ("Secret", "listener"): tls_secret(authority),
        ("ConfigMap", "authorities"): {"vendor.pem": authority.cert_pem.bytes().decode()},
    }
    with running_pod(release, tmp_path, existing) as port:
        url = f"https://127.0.0.1:{port}"
        upload_to(vendor, boto_client(url, "012345", secret, ca_file, retries=NO_RETRIES))


async def test_the_documented_etcd_values_reach_a_secured_etcd(tmp_path):
    with Etcd(tmp_path / "server", tls=True, auth=True) as etcd:
        release = Release(
            documented("yaml", "Locks in etcd"),
            {"config": {"locks": {"etcd": {"endpoints": etcd.urls}}}},
            {"secrets": {"ETCD_PASSWORD": PASSWORD}},
        )
        assert PASSWORD not in release.settings_text
        names = {"ca.crt": "ca_file", "tls.crt": "cert_file", "tls.key": "key_file"}
        secret = {name: Path(etcd.settings[setting]).read_text() for name, setting in names.items()}
        stored = stored_files(release) | {("Secret", "etcd-client"): secret}
        mount_volumes(release, tmp_path, stored)
        settings = read_settings(Document(tmp_path / "etc/s3-gateway/gateway.yaml"))
        store = open_lock_store(settings.locks)
        try:
            await (await store.take("k", Patience(0))).release()
        finally:
            await store.close()
