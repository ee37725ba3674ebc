SET LOCAL client_min_messages = warning;

-- Servers start together, and two that made the same table at once would collide.
SELECT pg_advisory_xact_lock(hashtext('sojourn_version'));

CREATE TABLE IF NOT EXISTS sojourn_version (version integer PRIMARY KEY);

-- No column that a save changes has an index, and pages have room to spare, so a save stays in its page.
CREATE TABLE IF NOT EXISTS sojourn_sessions (
    id bytea PRIMARY KEY,
    namespace text NOT NULL,
    pool text NOT NULL,
    key bytea NOT NULL,
    claim text COLLATE "C" NOT NULL,
    claimed_at timestamptz NOT NULL DEFAULT now(),
    had_owner boolean NOT NULL DEFAULT false,
    displaced bigint[] NOT NULL DEFAULT '{}',
    marked boolean NOT NULL DEFAULT false,
    mark_number bigint NOT NULL DEFAULT 0,
    left_marked text COLLATE "C",
    saved_by text COLLATE "C",
    number bigint,
    saved_at timestamptz,
    size bigint,
    checksum bytea,
    whole_at timestamptz,
    whole_checksum bytea,
    whole bytea,
    patch bytea
) WITH (fillfactor = 50);
CREATE INDEX IF NOT EXISTS sojourn_sessions_by_pool ON sojourn_sessions (namespace, pool, id);

CREATE TABLE IF NOT EXISTS sojourn_history (
    id bytea NOT NULL REFERENCES sojourn_sessions ON DELETE CASCADE,
    saved_at timestamptz NOT NULL,
    interim boolean NOT NULL,
    size bigint NOT NULL,
    checksum bytea NOT NULL,
    whole bytea NOT NULL,
    patch bytea,
    PRIMARY KEY (id, saved_at)
);

-- States are compressed already.
ALTER TABLE sojourn_sessions ALTER whole SET STORAGE EXTERNAL, ALTER patch SET STORAGE EXTERNAL;
ALTER TABLE sojourn_history ALTER whole SET STORAGE EXTERNAL, ALTER patch SET STORAGE EXTERNAL;

INSERT INTO sojourn_version VALUES (1) ON CONFLICT DO NOTHING;
