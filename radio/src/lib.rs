//! Internal to Talkburst: an MCPTT client.
