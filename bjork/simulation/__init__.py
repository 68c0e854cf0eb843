"""What a scan would give: coils, fields and noise."""
