-- Sealed secrets, group keys' IDs, refresh tokens, revocations and scheduled changes. With 0, it never expires.
CREATE TABLE notes (kind {KEY}, id {KEY}, expires BIGINT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, id));
