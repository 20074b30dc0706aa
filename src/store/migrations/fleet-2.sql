-- Sign-ins at the console. Of a cookie, only the SHA-256 is kept. What a session lacks is empty.
CREATE TABLE sessions (
    hash {KEY} PRIMARY KEY, user_id TEXT NOT NULL, password TEXT NOT NULL, token TEXT NOT NULL, expires BIGINT NOT NULL
);
