import json
from pathlib import Path

import pytest


async def test_import_reports_what_it_did_and_export_gives_it_back(lmedge):
    Path("runs.csv").write_text("prompt,model,correct,nod\nCafé?,m,1,pi\nb,m,maybe,pi\nc,m,,pi\n", encoding="utf-8")
    code, output = await lmedge.run("traces", "import", "absent.csv", "runs.csv", "--store-text")
    assert (code, output.splitlines()[:4]) == (
        1,
        [
            "absent.csv cannot be read: No such file or directory",
            "runs.csv, line 3: correct 'maybe' is not one of 1, 0, true, false, yes and no",
            "runs.csv: imported 2 traces.",
            "  Ignored columns: nod (did you mean node?)",
        ],
    )
    assert await lmedge.run("traces", "export", "all.csv") == (0, "Exported 2 traces to all.csv.\n")
    assert Path("all.csv").read_text(encoding="utf-8").startswith("\ufeffid,created,prompt,")
    again = await lmedge.run("traces", "import", "all.csv")
    assert again == (0, "all.csv: imported 0 traces, 2 already in the registry.\n")
    _, output = await lmedge.run("traces", "export")
    rows = map(json.loads, output.splitlines())
    assert [(row["prompt"], row["correct"]) for row in rows] == [("Café?", True), ("c", None)]


@pytest.mark.parametrize(("name", "text"), [("a.csv", ""), ("a.csv", "prompt,model\n"), ("a.jsonl", "\n")])
async def test_a_file_with_no_rows_is_no_success(lmedge, name, text):
    Path(name).write_text(text)
    code, output = await lmedge.run("traces", "import", name)
    assert (code, f"{name}: no rows were found" in output) == (1, True)


async def test_import_warns_of_retention(lmedge):
    Path("runs.csv").write_text("prompt,model\na,m\nb,m\nc,m\n")
    Path("lmedge.yaml").write_text("registry: {max_traces: 1}")
    code, output = await lmedge.run("traces", "import", "runs.csv")
    assert code == 0
    assert "will delete 2 of the imported traces" in output


async def test_a_wrong_data_folder_does_not_empty_an_earlier_export(lmedge):
    Path("all.jsonl").write_text("old")
    code, output = await lmedge.run("traces", "export", "-o", "all.jsonl")
    assert (code, Path("all.jsonl").read_text()) == (1, "old")
    assert "no registry" in output
