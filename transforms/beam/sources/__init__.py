"""The sources: files, topics, and messages that another reader has fetched."""
