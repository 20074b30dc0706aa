CREATE TABLE meta (name {KEY} PRIMARY KEY, value TEXT NOT NULL);

CREATE TABLE entries (
    kind {KEY}, id {KEY}, organization TEXT NOT NULL, revision BIGINT NOT NULL, body TEXT NOT NULL,
    PRIMARY KEY (kind, id)
);

-- The fleet file, as it was when it was last applied.
CREATE TABLE applied (kind {KEY}, id {KEY}, body TEXT NOT NULL, PRIMARY KEY (kind, id));

CREATE TABLE tokens (
    id {KEY} PRIMARY KEY, hash TEXT NOT NULL, organization TEXT NOT NULL, rights TEXT NOT NULL, created BIGINT NOT NULL
);

-- Sign-ins, affiliations, alerts, emergencies and attributes, by user or group.
CREATE TABLE live (id {KEY} PRIMARY KEY, saved BIGINT NOT NULL, state TEXT NOT NULL);

CREATE TABLE audit (
    chain {KEY}, number BIGINT NOT NULL, time BIGINT NOT NULL, actor TEXT NOT NULL, organization TEXT NOT NULL,
    action TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL, hash TEXT NOT NULL,
    PRIMARY KEY (chain, number)
);
