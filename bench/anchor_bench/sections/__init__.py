"""Each section has `measure`, which gives JSON data, and `report`, which makes it Markdown."""
