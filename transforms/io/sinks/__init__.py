"""Where estimates, sketches and rejects go: standard output, files, folders and topics."""
