-- The talker's, as a latitude and a longitude with a space between them.
ALTER TABLE talkbursts ADD COLUMN location TEXT NOT NULL DEFAULT '';
