"""One reader for each format of record. `detection.read_contents` chooses among them."""
