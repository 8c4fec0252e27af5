"""What a fit knows of its data: each column's role, scale and distribution."""
