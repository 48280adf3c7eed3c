"""Whatever is bent in a vendor's reply, the client gets the right answer or an error.

Each scene is played once to learn which calls it makes. Then it is played with one bend after
another, drawn by BEND_SEED. BEND_ROUNDS is their number for each scene and dialect.
"""

import os
import random
import secrets
from contextlib import closing, contextmanager
from urllib.parse import parse_qs, urlsplit

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from tests.replies.bends import Reply, bends_of
from tests.replies.scenes import SCENES
from tests.support.clients import NO_RETRIES, boto_client
from tests.support.place import Place
from tests.support.stack import DIALECTS, Lab, Stack

SEED = os.environ.get("BEND_SEED", "1")
ROUNDS = int(os.environ.get("BEND_ROUNDS", "8"))
_SUB_RESOURCES = {"acl", "delete", "tagging", "uploadId", "uploads", "versioning", "versions"}


class Refused(Exception):
    """The client got an error, which is always allowed."""


def kind_of(exchange):
    target = urlsplit(exchange.target)
    named = _SUB_RESOURCES.intersection(parse_qs(target.query, keep_blank_values=True))
    subject = "listing" if exchange.is_listing else "record" if exchange.is_record else "object"
    return " ".join([exchange.method, subject, *sorted(named)])


class Stage:
    def __init__(self, lab, dialect):
        # One try, so that no retry hides a bend. Puts over 64 KiB are streamed.
        backend = {"attempts": 1, **({"listing_wait_seconds": 0.2} if dialect == "cos" else {})}
        self.stack = Stack.start(lab, dialect, backend, limits={"held_put_bytes": 65536})
        # The client's own checks would turn a wrong byte into an error.
        self.s3 = boto_client(
            self.stack.gateway.url, retries=NO_RETRIES, response_checksum_validation="when_required"
        )

    def bucket_for(self, scene):
        bucket = self.stack.gateway.new_bucket()
        if scene.is_versioned:
            enabled = {"Status": "Enabled"}
            self.s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration=enabled)
        return bucket

    def play(self, scene, bucket, matches, action):
        proxy = self.stack.proxy

        @contextmanager
        def bent(may_be_absent=False):
            proxy.on(matches, action)
            try:
                yield
            except ClientError as error:
                is_absence = error.response["ResponseMetadata"]["HTTPStatusCode"] == 404
                assert may_be_absent or not is_absence, f"a false {error.response['Error']['Code']}"
                raise Refused from error
            except BotoCoreError as error:
                raise Refused from error
            finally:
                proxy.reset()

        scene(Place(self.s3, self.stack.gateway.raw, bucket, f"{secrets.token_hex(4)}/"), bent)

    def possible_bends(self, scene, bucket):
        found = {}

        async def note(exchange):
            reply = await Reply.to(exchange)
            found.update({(kind_of(exchange), str(bend)): bend for bend in bends_of(reply)})
            return reply.send(exchange)

        try:
            self.play(scene, bucket, lambda exchange: True, note)
        except Refused as refused:  # in a scene of a request that must fail
            assert refused.__cause__.response["ResponseMetadata"]["HTTPStatusCode"] < 500
        return [(kind, found[kind, name]) for kind, name in sorted(found)]

    def fault_with(self, scene, bucket, kind, bend):
        async def bent_reply(exchange):
            return bend.apply(await Reply.to(exchange)).send(exchange)

        try:
            self.play(scene, bucket, lambda exchange: kind_of(exchange) == kind, bent_reply)
        except Refused:
            pass
        except (AssertionError, ClientError, pytest.fail.Exception) as fault:
            return f"{kind}: {bend}: {fault!r:.200}"
        return None


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    started = {}
    with closing(Lab(tmp_path_factory.mktemp("bent"))) as lab:
        yield lambda name: started.get(name) or started.setdefault(name, Stage(lab, name))


def is_passed_on(scene, dialect, bend):
    name = f"{bend.part}_{bend.name}".replace("-", "_")
    passed_on = scene.passed_on | scene.passed_on_by.get(dialect, {})
    return any(name.endswith(it) and bend.how in hows for it, hows in passed_on.items())


CASES = [
    (name, dialect)
    for name, scene in SCENES.items()
    for dialect in DIALECTS
    if dialect not in scene.lacking and not (scene.is_versioned and dialect == "jss")
]


@pytest.mark.quick_on(*DIALECTS)
@pytest.mark.parametrize(("name", "dialect"), CASES)
def test_the_client_gets_the_right_answer_or_an_error(stages, capfd, name, dialect):
    stage, scene = stages(dialect), SCENES[name]
    bucket = stage.bucket_for(scene)
    bends = [
        it for it in stage.possible_bends(scene, bucket) if not is_passed_on(scene, dialect, it[1])
    ]
    assert bends
    drawn = random.Random(f"{SEED} {name} {dialect}").sample(bends, min(ROUNDS, len(bends)))
    faults = [stage.fault_with(scene, bucket, kind, bend) for kind, bend in drawn]
    assert not any(faults), "\n".join(sorted(filter(None, faults)))
    assert "unexpected_error" not in "".join(capfd.readouterr())
