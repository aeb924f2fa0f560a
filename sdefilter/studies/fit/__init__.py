"""Maximum likelihood, and the calibration of a model to a record's units."""
