import pytest

from lmedge_config.moments import moment

NOW, MARCH = 1_800_000_000.0, 1_772_323_200.0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0", 0),
        (" 1772323200.5 ", MARCH + 0.5),
        ("2026-03-01", MARCH),
        ("20260301", MARCH),
        ("2026", MARCH - 59 * 86_400),
        ("2026-03-01 14:30", MARCH + 14.5 * 3_600),
        ("2026-03-01t14:30:00z", MARCH + 14.5 * 3_600),
        ("2026-03-01T14:30+01:00", MARCH + 13.5 * 3_600),
        ("2026-03-01T14:30:00 01:00", MARCH + 13.5 * 3_600),
        ("30s", NOW - 30),
        ("90m", NOW - 5_400),
        ("1.5h", NOW - 5_400),
        ("7d", NOW - 604_800),
        ("2w", NOW - 1_209_600),
        ("9000w", 0),
    ],
)
def test_each_form(text, expected):
    assert moment(text, NOW) == expected


@pytest.mark.parametrize("text", ["", "yesterday", "nan", "inf", "-5", "1e9", "3M", "2026-13-01", "1772323200000", "٣"])
def test_anything_else_is_refused_with_the_forms(text):
    with pytest.raises(ValueError, match=r"Unix seconds, an ISO date .* or an age such as 90m"):
        moment(text, NOW)
