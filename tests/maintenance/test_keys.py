"""Keys that are issued while the server runs."""

import hashlib
import json
import stat

import pytest
from redis.asyncio import Redis

from lmedge_config.issued_keys import KeyRecord, key_file
from lmedge_config.loading import load_settings
from lmedge_config.schema import SettingsError
from tests.rig import until

TAG, KEYS = "llama3.2:3b", "/lmedge/v1/keys"
LISTED = [{"name": "me", "key": "my-secret", "admin": True}]


async def add(rig, name, **fields):
    return (await rig.http.post(KEYS, json={"name": name, **fields})).json()


async def status_for(rig, key):
    return (await rig.post(headers={"x-api-key": key})).status_code


async def comes_to(rig, key, wanted):
    async def holds():
        return await status_for(rig, key) == wanted

    await until(holds)


async def test_a_key_works_at_once_lasts_and_is_stored_only_as_a_hash(node, started, tmp_path):
    ollama = await node(TAG, "gemma2:2b")
    async with started(ollama, keys=LISTED) as rig:
        rig.http.headers["x-api-key"] = "my-secret"
        key = (await add(rig, "Zoë B.", models=["llama3.2"], requests_per_minute=2))["key"]
        assert await status_for(rig, key) == 200
        assert (await rig.post(model="gemma2:2b", headers={"x-api-key": key})).status_code == 403
        assert await status_for(rig, key) == 429
        assert (await rig.http.get(KEYS, headers={"x-api-key": key})).status_code == 403
        assert (await rig.traces())[0]["owner"] == "Zoë B."
        listing = await rig.http.get(KEYS)
        assert [(each["name"], each["source"]) for each in listing.json()["data"]] == [
            ("me", "settings"),
            ("Zoë B.", "issued"),
        ]
    digest, file = hashlib.sha256(key.encode()).hexdigest(), tmp_path / "data/keys.json"
    assert not any(secret in listing.text for secret in (key, digest, "my-secret"))
    assert (stat.S_IMODE(file.stat().st_mode), digest in file.read_text()) == (0o600, True)
    assert not any(key.encode() in each.read_bytes() for each in tmp_path.rglob("*") if each.is_file())

    async with started(ollama, keys=LISTED) as rig:
        assert [await status_for(rig, each) for each in (key, digest)] == [200, 401]
        await rig.http.delete(f"{KEYS}/Zoë B.", headers={"x-api-key": "my-secret"})
        assert [await status_for(rig, each) for each in (key, "my-secret")] == [401, 200]


async def test_no_change_leaves_a_server_with_keys_and_no_admin(rig):
    assert (await add(rig, "kid"))["error"]["code"] == "key_needed"
    rig.http.headers["x-api-key"] = (await add(rig, "me", admin=True))["key"]
    assert await status_for(rig, "") == 401
    await add(rig, "kid")
    assert (await rig.http.delete(f"{KEYS}/me")).json()["error"]["code"] == "key_needed"
    await rig.http.delete(f"{KEYS}/kid")
    assert (await rig.http.delete(f"{KEYS}/me")).json()["keys_left"] == 0
    assert await status_for(rig, "") == 200


async def test_mistakes_are_named(node, proxy):
    rig = await proxy(await node(TAG), keys=LISTED)
    rig.http.headers["x-api-key"] = "my-secret"
    for name in ("", " ", "a/b", "=1+1", "a\nb", "x" * 65, ".."):
        assert "A key's name" in (await add(rig, name))["error"]["message"]
    assert (await add(rig, "me"))["error"]["code"] == "key_exists"
    assert "admn" in (await add(rig, "bo", admn=True))["error"]["message"]
    assert "in the settings file" in (await rig.http.delete(f"{KEYS}/me")).text
    assert "Did you mean 'me'?" in (await rig.http.delete(f"{KEYS}/mee")).text


async def test_replicas_share_keys_and_a_revoked_one_stays_revoked(node, replica, redis_server, tmp_path):
    ollama = await node(TAG)
    first, second = [await replica(folder, ollama, keys=LISTED) for folder in ("one", "two")]
    first.http.headers["x-api-key"] = second.http.headers["x-api-key"] = "my-secret"
    ann, bo = [(await add(first, name))["key"] for name in ("ann", "bo")]
    await comes_to(second, bo, 200)
    stale = key_file(tmp_path / "one").read()
    await second.http.delete(f"{KEYS}/bo")
    await comes_to(first, bo, 401)

    async with Redis(port=redis_server.port) as redis:
        assert ann not in str(await redis.xrange("{lmedge}:v1:findings"))
        await redis.delete("{lmedge}:v1:findings")
    # This replica was away when the key was revoked, and Redis has lost the news.
    key_file(tmp_path / "three").merge({"bo": stale["bo"]})
    late = await replica("three", ollama, keys=LISTED)
    await comes_to(late, ann, 200)
    await comes_to(late, bo, 401)
    assert await status_for(first, bo) == 401


async def test_a_damaged_file_opens_no_door(node, started, tmp_path):
    ollama, file = await node(TAG), tmp_path / "data/keys.json"
    async with started(ollama) as rig:
        rig.http.headers["x-api-key"] = key = (await add(rig, "me", admin=True))["key"]
        file.write_text("{")
        await rig.until_status(lambda status: "keys.json cannot be read" in "".join(status["faults"]))
        assert [await status_for(rig, each) for each in (key, "")] == [200, 401]
        assert (await add(rig, "bo"))["error"]["code"] == "not_saved"
    for text, cause in (("{", "cannot be read"), (json.dumps({"format": 2, "records": []}), "newer LMEdge")):
        file.write_text(text)
        with pytest.raises(SettingsError, match=cause):
            load_settings(None, (), {"data_dir": file.parent})


def test_an_issued_key_lets_the_server_listen_beyond_loopback(tmp_path):
    flags = {"host": "0.0.0.0", "data_dir": tmp_path}
    with pytest.raises(SettingsError, match="lmedge keys add"):
        load_settings(None, (), flags)
    key_file(tmp_path).merge({"me": KeyRecord(changed=1, sha256="0" * 64)})
    assert load_settings(None, (), flags).host == "0.0.0.0"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{name: bo, key: abc, rpm: 5}", "unknown key keys[0].rpm. The valid keys here are name, key, admin"),
        ("{name: bo, key: abc, isAdmin: true}", "unknown key keys[0].isAdmin. Did you mean admin?"),
        ("{name: bo, api-key: abc}", "unknown key keys[0].api-key."),
        ("{name: bo, key: abc, rate_limit: 5}", "unknown key keys[0].rate_limit."),
        ("{name: bo, key:hunter}", "keys[0].key needs a colon and a space before its value"),
        ("{name: bo, hunter}", "keys[0] has an unknown key at column 19, which is not shown since it may be a secret"),
        ("{hunter2-4f9a: bo}", "keys[0] has an unknown key at column 9"),
    ],
)
def test_a_mistyped_field_is_named_and_a_secret_is_not(tmp_path, entry, message):
    (path := tmp_path / "lmedge.yaml").write_text(f"keys: [{entry}]")
    with pytest.raises(SettingsError) as raised:
        load_settings(path, (), {})
    assert message in str(raised.value)
    assert "hunter" not in str(raised.value)
