"""The manual's pictures, its generated pages and its site."""
