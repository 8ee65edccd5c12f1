import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import INSTANT, JETSON_NANO, PI_4, VM_SMALL, Device

DEVICE = Device("round numbers", decode_gb_s=20, prefill_rate=100, load_gb_s=0.5, memory_gb=8)


def test_times_follow_from_the_rates():
    assert DEVICE.load_s(2_000_000_000) == pytest.approx(4)
    assert DEVICE.prefill_s(4_000_000_000, tokens=50) == pytest.approx(2)
    assert DEVICE.decode_s(2_000_000_000, tokens=30) == pytest.approx(3)


def test_two_streams_are_each_slower_yet_beat_taking_turns():
    alone_s = DEVICE.decode_s(10**9)
    assert alone_s < DEVICE.decode_s(10**9, streams=2) < 2 * alone_s


def test_the_instant_device_never_waits():
    assert INSTANT.load_s(10**11) == INSTANT.prefill_s(10**11, 10**6) == INSTANT.decode_s(10**11, 99, 8) == 0


@pytest.mark.parametrize(("device", "name"), [(PI_4, "gemma2:2b"), (JETSON_NANO, "gemma2:2b"), (VM_SMALL, "gemma2:9b")])
def test_the_testbed_devices_fit_their_largest_tag(device, name):
    assert CATALOG[name].memory_bytes(device.default_window) < device.memory_bytes


def test_each_slot_has_its_own_kv_cache():
    tag = CATALOG["llama3.1:8b"]
    assert tag.memory_bytes(1000, slots=2) - tag.memory_bytes(1000) == 1000 * 131_072
