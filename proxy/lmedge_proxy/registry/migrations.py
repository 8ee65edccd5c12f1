"""The registry's tables, as the statements that make each version from the one before."""

_USAGE_COLUMNS = """created REAL NOT NULL, owner TEXT, user TEXT, model TEXT, node TEXT, requests INTEGER NOT NULL,
    errors INTEGER NOT NULL, prompt_tokens INTEGER NOT NULL, response_tokens INTEGER NOT NULL,
    node_s REAL NOT NULL, wait_s REAL NOT NULL"""
# A request's further choices and pieces have traces of their own, whose ids add a number to its id. They add work but
# no request. A request that was cut into pieces adds no work, since its trace only sums theirs.
_COUNT_USAGE = """INSERT OR IGNORE INTO usage
    SELECT id, created, json_extract(body, '$.owner'), json_extract(body, '$.user'), model, node,
        is_request, is_request AND outcome IN ('refused', 'error'),
        is_work * coalesce(json_extract(body, '$.observations.prompt_tokens'), 0),
        is_work * coalesce(json_extract(body, '$.observations.response_tokens'), 0),
        is_work * coalesce(json_extract(body, '$.observations.time_s'), 0),
        is_request * coalesce(json_extract(body, '$.observations.wait_s'), 0)
    FROM (SELECT *, id NOT GLOB 'req_????????????????????????-*' AS is_request,
        json_extract(body, '$.batch.pieces') IS NULL AS is_work FROM traces)
    WHERE source NOT IN ('import', 'load')
        AND CASE WHEN json_valid(body) THEN json_extract(body, '$.dialect') IS NOT 'probe' END"""

# Entry n takes a registry from version n to n + 1. A released entry is never edited.
_MIGRATIONS = (
    (
        """CREATE TABLE traces (
            seq INTEGER PRIMARY KEY AUTOINCREMENT,
            id TEXT NOT NULL UNIQUE,
            created REAL NOT NULL,
            model TEXT,
            node TEXT,
            outcome TEXT NOT NULL,
            source TEXT NOT NULL,
            correct INTEGER,
            writer INTEGER NOT NULL,
            label_seq INTEGER,
            label_writer INTEGER,
            body TEXT NOT NULL
        )""",
        "CREATE INDEX traces_by_created ON traces (created)",
        "CREATE INDEX answers_by_candidate ON traces (node, model) WHERE outcome = 'ok'",
        "CREATE INDEX labelled ON traces (seq) WHERE correct IS NOT NULL",
        "CREATE INDEX late_labels ON traces (label_seq) WHERE label_seq IS NOT NULL",
        "CREATE INDEX unlabelled ON traces (seq) WHERE correct IS NULL",
        "CREATE INDEX served ON traces (seq) WHERE source != 'import'",
        "CREATE INDEX traces_by_model ON traces (model COLLATE NOCASE)",
        "CREATE INDEX traces_by_node ON traces (node)",
        "CREATE INDEX unanswered ON traces (outcome) WHERE outcome != 'ok'",
    ),
    (
        "CREATE TABLE long_prompts (digest BLOB PRIMARY KEY, json TEXT NOT NULL)",
        "CREATE TABLE long_prompt_uses (trace_id TEXT PRIMARY KEY, digest BLOB NOT NULL) WITHOUT ROWID",
        "CREATE INDEX uses_by_prompt ON long_prompt_uses (digest)",
        """CREATE TRIGGER end_use AFTER DELETE ON traces BEGIN
            DELETE FROM long_prompt_uses WHERE trace_id = old.id;
        END""",
        """CREATE TRIGGER delete_unused_prompt AFTER DELETE ON long_prompt_uses
        WHEN NOT EXISTS (SELECT 1 FROM long_prompt_uses WHERE digest = old.digest) BEGIN
            DELETE FROM long_prompts WHERE digest = old.digest;
        END""",
    ),
    (
        f"CREATE TABLE usage (id TEXT NOT NULL UNIQUE, {_USAGE_COLUMNS})",
        f"CREATE TABLE usage_by_hour ({_USAGE_COLUMNS})",
        _COUNT_USAGE,
        f"CREATE TRIGGER count_usage AFTER INSERT ON traces BEGIN {_COUNT_USAGE} AND seq = new.seq; END",
        "CREATE TABLE node_names (name TEXT PRIMARY KEY, url TEXT NOT NULL) WITHOUT ROWID",
    ),
)
VERSION = len(_MIGRATIONS)


def migration_from(version: int) -> list[str]:
    return [statement for migration in _MIGRATIONS[version:] for statement in migration]
