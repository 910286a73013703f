"""Finding, reading, checking and caching the images of a domain."""
