"""The fused CPU engine. docs/architecture.md explains its memory layout."""
