"""Programs that run inside a controller's own Python."""
