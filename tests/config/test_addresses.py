import pytest

from lmedge_config.addresses import base_url, redacted


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("pi", "http://pi:11434"),
        (" PI.local:8080/ ", "http://pi.local:8080"),
        ("http://10.0.0.5", "http://10.0.0.5:11434"),
        ("HTTP://pi:80", "http://pi:80"),
        ("https://ollama.example", "https://ollama.example:443"),
        ("pi:11434/v1", "http://pi:11434"),
        ("http://pi/v1/", "http://pi:11434"),
        ("pi/api/tags", "http://pi:11434"),
        ("https://edge.example/ollama/v1", "https://edge.example:443/ollama"),
        ("::1", "http://[::1]:11434"),
        ("[fd00::5]", "http://[fd00::5]:11434"),
        ("http://[fd00::5]:9/v1", "http://[fd00::5]:9"),
        ("http://fd00::5/", "http://[fd00::5]:11434"),
        ("0.0.0.0", "http://127.0.0.1:11434"),
        ("[::]:11434", "http://[::1]:11434"),
        (":11500", "http://127.0.0.1:11500"),
        ("ollama_gpu", "http://ollama_gpu:11434"),
        ("http://me:secret@pi", "http://me:secret@pi:11434"),
    ],
)
def test_addresses_as_people_type_them(typed, url):
    assert base_url(typed) == url


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("", "host"),
        ("ftp://pi", "scheme"),
        ("pi:99999", "port"),
        ("pi:abc", "port"),
        ("my pi", "host"),
        ("pi/?a=1", "query"),
        ("http://[::1", "IPv6"),
        ("http:/pi", "scheme"),
        ("http//pi:11434", "scheme"),
        ("11434", "host"),
        ("10.0.0.256", "host"),
    ],
)
def test_a_bad_address_names_its_cause(typed, cause):
    with pytest.raises(ValueError, match=cause):
        base_url(typed)


def test_passwords_are_never_shown():
    assert redacted("redis://:p@ss/word@cache:6379/0") == "redis://cache:6379/0"
    assert redacted("unix:///run/redis.sock?password=secret&db=1") == "unix:///run/redis.sock?password=***&db=1"
    with pytest.raises(ValueError, match="port") as raised:
        base_url("http://me:secret@pi:abc")
    assert "secret" not in str(raised.value)
