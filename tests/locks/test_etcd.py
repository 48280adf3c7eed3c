"""The etcd store when etcd, or the way to it, misbehaves."""

import asyncio
import secrets
import shutil
import socket
from base64 import b64encode
from contextlib import AsyncExitStack

import pytest
import trustme

from gateway import clock
from gateway.config.locks import LockSettings
from gateway.store.locks import etcd_client
from gateway.store.locks.base import LockBusy, LockLost, LockStoreDown
from gateway.store.locks.patience import Patience
from gateway.store.locks.stores import open_lock_store
from tests.support.etcd import PASSWORD, ROOT_PASSWORD, USER, Etcd
from tests.support.process import free_port
from tests.support.proxy import Proxy, answer, drop_request, lose_reply


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd")) as server:
        yield server


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd"), tls=True, auth=True) as server:
        yield server


@pytest.fixture
def prefix():
    return f"/s3-gateway/{secrets.token_hex(4)}/"


@pytest.fixture
async def new_store(prefix):
    async with AsyncExitStack() as stack:

        def new(server, **changes):
            store = open_lock_store(
                LockSettings(etcd=server.settings | {"prefix": prefix} | changes)
            )
            stack.push_async_callback(store.close)
            return store

        yield new


@pytest.fixture
async def proxy(etcd):
    listener = socket.create_server(("127.0.0.1", 0))
    async with Proxy(etcd.url.removeprefix("http://")).serving(listener) as relay:
        relay.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        yield relay


def is_transaction(exchange):
    return exchange.target.endswith("/txn")


def keys_under(etcd, prefix):
    ends = {"key": prefix, "range_end": prefix[:-1] + "0"}
    request = {name: b64encode(text.encode()).decode() for name, text in ends.items()}
    return etcd.call("kv/range", request).get("kvs", [])


async def until_up(call):
    async with asyncio.timeout(60):
        while True:
            try:
                return await call()
            except LockStoreDown:
                await asyncio.sleep(0.1)


async def assert_held(store, intent=""):
    with pytest.raises(LockBusy) as busy:
        await until_up(lambda: store.take("k", Patience(0)))
    assert busy.value.intent == intent


async def test_an_uncontended_lock_takes_few_calls_and_leaves_nothing(
    proxy, new_store, etcd, prefix
):
    store = new_store(etcd, endpoints=[proxy.url])
    hold = await store.take("k", Patience(0))
    assert len(proxy.seen) == 2
    [lease] = [each["lease"] for each in keys_under(etcd, prefix) if "lease" in each]
    await hold.release()
    assert keys_under(etcd, prefix) == []
    await store.close()
    assert len(proxy.seen) == 4
    assert etcd.call("lease/timetolive", {"ID": lease})["TTL"] == "-1"


async def test_a_long_wait_asks_seldom(proxy, new_store, etcd):
    await new_store(etcd).take("k", Patience(0))
    with pytest.raises(LockBusy):
        await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(1))
    assert len(proxy.seen) < 40


@pytest.mark.parametrize("fault", [lose_reply, drop_request])
async def test_each_call_survives_the_loss_of_its_first_try(proxy, new_store, etcd, prefix, fault):
    proxy.on(lambda exchange: True, fault)
    store = new_store(etcd, endpoints=[proxy.url, etcd.url])

    async def first_try_lost(call):
        store.client._preferred, before = 0, len(proxy.seen)
        result = await call
        assert len(proxy.seen) > before
        return result

    hold = await first_try_lost(store.take("k", Patience(0)))
    await first_try_lost(hold.write_intent("merging"))
    await first_try_lost(hold.renew())
    await assert_held(new_store(etcd), "merging")
    await first_try_lost(hold.release())
    successor = await new_store(etcd).take("k", Patience(10))
    assert (successor.intent, successor.follows_lapse) == ("merging", False)


async def test_a_lock_whose_reply_was_lost_is_known_as_ones_own(proxy, new_store, etcd):
    proxy.on(is_transaction, lose_reply, times=1)
    hold = await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(0))
    assert not hold.follows_lapse
    await assert_held(new_store(etcd))


async def test_a_lock_taken_unawares_is_given_back(proxy, new_store, etcd):
    proxy.on(is_transaction, lose_reply, times=2)
    with pytest.raises(LockStoreDown):
        await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(0))
    assert not (await new_store(etcd).take("k", Patience(15))).follows_lapse


async def test_late_copies_of_requests_change_nothing(proxy, new_store, etcd):
    async def send_again(exchanges):
        for exchange in filter(is_transaction, exchanges):
            await exchange.forward()

    hold = await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(0))
    await hold.write_intent("old")
    earlier = list(proxy.seen)
    await hold.write_intent("new")
    await send_again(earlier)
    await assert_held(new_store(etcd), "new")
    await hold.release()
    successor = await new_store(etcd).take("k", Patience(10))
    await successor.write_intent("successor's")
    await send_again(list(proxy.seen))
    await assert_held(new_store(etcd), "successor's")
    await successor.renew()


async def test_the_lease_counts_from_before_the_request(proxy, new_store, etcd):
    arrivals = []

    async def intent_arrival(exchange):
        arrivals.append(clock.now())
        return await exchange.forward()

    proxy.on(lambda exchange: "/lease/" in exchange.target, intent_arrival)
    hold = await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(0))
    assert hold.expires <= arrivals[0] + 30
    await hold.renew()
    assert arrivals[0] + 30 < hold.expires <= arrivals[1] + 30


async def test_a_revoked_lease_is_a_lost_lock(new_store, etcd, prefix):
    hold = await new_store(etcd).take("k", Patience(0))
    [lease] = [each["lease"] for each in keys_under(etcd, prefix) if "lease" in each]
    etcd.call("lease/revoke", {"ID": lease})
    for call in (hold.renew, lambda: hold.write_intent("late")):
        with pytest.raises(LockLost):
            await call()
    await hold.release()
    assert (await new_store(etcd).take("k", Patience(0))).follows_lapse


async def test_endpoints_that_refuse_or_hang_are_passed_over(new_store, etcd, monkeypatch):
    monkeypatch.setattr(etcd_client, "CALL_SECONDS", 60)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        dead = [f"http://127.0.0.1:{port}" for port in (free_port(), silent.getsockname()[1])]
        await new_store(etcd, endpoints=[*dead, etcd.url]).take("k", Patience(0))
        await assert_held(new_store(etcd))
        silent.setblocking(False)
        silent.accept()[0].close()
        with pytest.raises(BlockingIOError):  # it was tried for the first call only
            silent.accept()


@pytest.mark.parametrize(
    ("status", "body"),
    [(200, b"<html>"), (200, b"{}"), (200, b'{"result": 1}'), (404, b"[]"), (302, b"")],
)
async def test_something_that_is_not_etcd_is_down(proxy, new_store, etcd, status, body):
    proxy.on(lambda exchange: True, answer(status, body, Location=f"{etcd.url}/v3/lease/grant"))
    with pytest.raises(LockStoreDown, match=f"HTTP {status}, and not a reply of etcd"):
        await new_store(etcd, endpoints=[proxy.url]).take("k", Patience(0))


async def test_locks_and_intents_outlive_a_crash_of_etcd(new_store, etcd):
    store = new_store(etcd)
    hold, other = await store.take("k", Patience(0)), await store.take("other", Patience(0))
    await hold.write_intent("merging")
    etcd.kill()
    try:
        for call in (hold.renew, other.release, lambda: new_store(etcd).take("k", Patience(0))):
            with pytest.raises(LockStoreDown, match=etcd.url):
                await call()
    finally:
        await asyncio.to_thread(etcd.start)
    await until_up(hold.renew)
    await assert_held(new_store(etcd), "merging")
    assert not (await new_store(etcd).take("other", Patience(15))).follows_lapse


async def test_a_lock_outlives_the_leader_but_needs_a_quorum(new_store, tmp_path):
    with Etcd(tmp_path, members=3) as cluster:
        leader = cluster.leader()
        endpoints = sorted(cluster.urls, key=lambda url: url != leader.url)
        store = new_store(cluster, endpoints=endpoints)
        hold = await until_up(lambda: store.take("k", Patience(10)))
        leader.end()
        await until_up(hold.renew)
        await until_up(lambda: hold.write_intent("merging"))
        await assert_held(new_store(cluster), "merging")

        survivor, expires = cluster.leader(), hold.expires
        for member in cluster.members:
            if member is not survivor:
                member.end()
        with pytest.raises(LockStoreDown):
            await hold.renew()
        assert hold.expires == expires


async def test_a_token_that_etcd_has_forgotten_is_renewed(new_store, secured, tmp_path):
    def change_password(password):
        root = secured.call("auth/authenticate", {"name": "root", "password": ROOT_PASSWORD})
        secured.call(
            "auth/user/changepw", {"name": USER, "password": password}, token=root["token"]
        )
        (tmp_path / "password").write_text(password + "\n")

    change_password("the first")
    try:
        store = new_store(secured, password=None, password_file=tmp_path / "password")
        hold = await store.take("k", Patience(0))
    finally:
        change_password(PASSWORD)
    await hold.renew()
    await hold.write_intent("merging")
    await assert_held(new_store(secured), "merging")


async def test_a_password_may_be_set_before_etcd_asks_for_it(new_store, tmp_path):
    with Etcd(tmp_path) as server:
        store = new_store(server, user=USER, password=PASSWORD)
        hold = await store.take("k", Patience(0))
        server.enable_auth()
        await hold.write_intent("merging")
        await assert_held(store, "merging")
        await store.close()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"password": "wrong-hunter2"}, "authentication failed"),
        ({"user": None, "password": None}, "user name is empty"),
        ({"prefix": "/elsewhere/"}, "permission denied"),
        ({"ca_file": None}, "certificate is not trusted"),
        ({"cert_file": None, "key_file": None}, "etcd at https://"),
    ],
)
async def test_a_refusal_says_why_without_secrets(monkeypatch, new_store, secured, changes, cause):
    monkeypatch.setattr("gateway.store.locks.etcd.ATTEMPT_SECONDS", 0)  # closes at once
    with pytest.raises(LockStoreDown, match=cause) as raised:
        await new_store(secured, **changes).take("k", Patience(0))
    assert "hunter2" not in str(raised.value) and PASSWORD not in str(raised.value)


async def test_an_echoed_password_is_not_passed_on(proxy, new_store, etcd):
    proxy.on(lambda exchange: True, answer(400, b'{"error": "bad login: hunter2"}'))
    with pytest.raises(LockStoreDown, match=r"bad login: \.\.\.$"):
        await new_store(etcd, endpoints=[proxy.url], user="u", password="hunter2").take(
            "k", Patience(0)
        )


async def test_a_certificate_with_a_common_name_is_explained(new_store, secured, tmp_path):
    named = secured.authority.issue_cert("gateway.test", common_name="gateway")
    named.private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "client.pem")
    with pytest.raises(LockStoreDown, match="must have no common name"):
        await new_store(secured, cert_file=pem, key_file=pem).take("k", Patience(0))


async def test_renewed_tls_files_are_picked_up(new_store, secured, tmp_path):
    trustme.CA().cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    store = new_store(secured, ca_file=ca_file)
    with pytest.raises(LockStoreDown, match="not trusted"):
        await store.take("k", Patience(0))
    shutil.copyfile(secured.settings["ca_file"], ca_file)
    await store.take("k", Patience(0))
    await assert_held(new_store(secured))
