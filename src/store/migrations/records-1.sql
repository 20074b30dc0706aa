-- An ID starts with the time in hex, so its order is that of time.
CREATE TABLE talkbursts (
    id {KEY} PRIMARY KEY, started BIGINT NOT NULL, ended BIGINT NOT NULL, call_id TEXT NOT NULL,
    group_id TEXT NOT NULL, talker TEXT NOT NULL, alias TEXT NOT NULL, peer TEXT NOT NULL, organization TEXT NOT NULL,
    peer_organization TEXT NOT NULL, urgency TEXT NOT NULL, flags BIGINT NOT NULL, audio_bytes BIGINT NOT NULL
);
CREATE INDEX talkbursts_by_group ON talkbursts (group_id, id);
CREATE INDEX talkbursts_by_talker ON talkbursts (talker, id);
CREATE INDEX talkbursts_by_call ON talkbursts (call_id, id);
CREATE INDEX talkbursts_with_audio ON talkbursts (id, audio_bytes) WHERE audio_bytes > 0;

CREATE TABLE audio (talkburst {KEY}, part BIGINT NOT NULL, data {BYTES} NOT NULL, PRIMARY KEY (talkburst, part));
