"""Point streams, the one chunked loop, and mergeable summaries."""
