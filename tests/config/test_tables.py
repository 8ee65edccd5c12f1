import gzip
import json
from pathlib import Path

import pytest

from lmedge_config.tables import BadRow, Record, TableError, read_records

FIELDS = [{"prompt": "Où, et\nquand ?", "model": "a"}, {"prompt": 'Say "hi"', "model": "b"}]
CSV = 'prompt,model\n"Où, et\nquand ?",a\n"Say ""hi""",b\n'
JSONL = "".join(json.dumps(fields, ensure_ascii=False) + "\n" for fields in FIELDS)


def read(content, **options):
    path = Path("table")
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return list(read_records(path, ["prompt", "model", "response_tokens"], **options))


SAVED_FORMS = {
    "csv": (CSV, [2, 4]),
    "byte-order mark": (CSV.encode("utf-8-sig"), [2, 4]),
    "utf-16": (CSV.encode("utf-16"), [2, 4]),
    "utf-16 unmarked": (CSV.encode("utf-16-be"), [2, 4]),
    "gzip": (gzip.compress(CSV.encode("utf-16")), [2, 4]),
    "semicolons, CRLF": ('Prompt;MODEL\r\n"Où, et\nquand ?";a\r\nSay "hi";b\r\n\x1a', [2, 4]),
    "tabs, CR": ('prompt\tmodel\r"Où, et\nquand ?"\ta\rSay "hi"\tb', [2, 4]),
    "declared delimiter": ('sep=:\nprompt:model\n"Où, et\nquand ?":a\nSay "hi":b\n', [3, 5]),
    "title and blanks": ("Model,\n\n" + CSV.replace("a\n", "a\n,\n \n"), [4, 8]),
    "padded": ('model, prompt\na, "Où, et\nquand ?"\nb, "Say ""hi""" \n', [2, 4]),
    "joined": (CSV.replace("a\n", "a\n\ufeffprompt,model\n"), [2, 5]),
    "fenced": (f"```csv\r\n{CSV}```\r\n", [3, 5]),
    "fenced json lines": (f"```jsonl\n{JSONL}```", [2, 3]),
    "fenced array": (f"```json\n{json.dumps(FIELDS)}\n```\n", [2, 2]),
    "json lines": (JSONL, [1, 2]),
    "json lines, joined": (JSONL.replace("}\n", "}\r\n\r\n\ufeff"), [1, 3]),
    "array": (json.dumps(FIELDS), [1, 1]),
    "indented array": (json.dumps(FIELDS, indent=1).replace("\n", "\r\n"), [2, 6]),
    "indented objects": ("\n".join(json.dumps(fields, indent=1) for fields in FIELDS), [1, 5]),
}


@pytest.mark.parametrize(("content", "lines"), SAVED_FORMS.values(), ids=SAVED_FORMS)
def test_every_saved_form_gives_the_same_records(content, lines):
    assert read(content) == list(map(Record, lines, FIELDS))


def test_keys_are_normalised_and_json_keeps_its_types():
    assert read('{" Response-Tokens ": 3}') == [Record(1, {"response_tokens": 3})]
    assert read("Response Tokens,model\n3\n") == [Record(2, {"response_tokens": "3", "model": ""})]


@pytest.mark.parametrize("form", ["prompt,model\n{0},a\n{0},a", '[{{"prompt": "{0}"}},\n{{"prompt": "{0}"}}]'])
def test_a_cell_may_be_megabytes(form):
    assert [len(record.fields["prompt"]) for record in read(form.format("x" * 2_000_000))] == [2_000_000] * 2


def test_a_long_array_keeps_count_of_its_lines():
    records = read(json.dumps([{"model": n} for n in range(9_000)], indent=1).replace("\n", "\r\n"))
    assert records == [Record(2 + 3 * n, {"model": n}) for n in range(9_000)]


BAD_ROWS = {
    "extra cell": (CSV + "one, two,c\n", 5, "3 cells under 2 columns"),
    "cut in a row": (CSV + "one", 5, "cut short"),
    "cut in quotes": (CSV + '"one\ntwo', 5, "lines 5 to 6"),
    "code page": (CSV.encode() + "é,c\n".encode("cp1252"), 5, "--encoding"),
    "code page in json": (JSONL.encode() + '{"prompt": "表示"}\n'.encode("cp932"), 3, "--encoding"),
    "cut json": (JSONL + '{"prompt": "on', 3, "cut short"),
    "no object": (JSONL + "[1]\n", 3, "not a JSON object"),
    "surrogate": (JSONL + '{"prompt": "\\ud83d"}\n', 3, "surrogate"),
    "deep": (JSONL + "[" * 100_000, 3, "nested"),
    "key twice": (JSONL + '{"model": 1, "Model": 2}', 3, "twice"),
    "open array": (json.dumps(FIELDS)[:-1], 1, "cut short"),
    "broken array": (json.dumps(FIELDS)[:-1] + ",\n{oops}]", 2, "not valid JSON"),
    "cut archive": (gzip.compress((CSV + "one,cut").encode())[:-8], 5, "cut short"),
}


@pytest.mark.parametrize(("content", "line", "cause"), BAD_ROWS.values(), ids=BAD_ROWS)
def test_a_bad_row_is_named_and_the_rest_is_kept(content, line, cause):
    *good, bad = read(content)
    assert [record.fields for record in good] == FIELDS
    assert isinstance(bad, BadRow)
    assert bad.line == line
    assert cause in bad.problem


def test_a_named_encoding_is_used_unless_the_file_marks_its_own():
    assert read(CSV.encode("cp1252"), encoding="cp1252") == read(CSV.encode("utf-8-sig"), encoding="cp1252")
    assert read(CSV.encode("cp1252"), encoding="cp1252")[0].fields == FIELDS[0]


def test_a_table_may_lack_a_header_only_where_that_is_allowed():
    content = "Which, then?;x;y\nWhat?;model;z\n"
    assert [record.fields for record in read(content, headerless=True)] == [
        {"0": "Which, then?", "1": "x", "2": "y"},
        {"0": "What?", "1": "model", "2": "z"},
    ]
    assert read(CSV, headerless=True) == read(CSV)


def test_commas_in_a_single_column_are_text():
    assert read("prompt\nWell, why?\n") == [Record(2, {"prompt": "Well, why?"})]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,b\n1,2\n", {}, "no CSV header"),
        ("prompt,Prompt\n", {}, "two columns named prompt"),
        (b"PK\x03\x04....", {}, "workbook"),
        (CSV, {"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_an_unreadable_file_is_refused_with_the_cause(content, options, cause):
    with pytest.raises(TableError, match=cause):
        read(content, **options)


def test_a_missing_file_is_refused_and_an_empty_one_has_no_rows():
    with pytest.raises(TableError, match="No such file"):
        list(read_records(Path("absent"), ["prompt"]))
    assert read("") == read("\n \n") == []
